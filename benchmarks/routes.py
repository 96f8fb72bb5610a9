"""Whether each model still takes its pinned route, for no more work. `routes write` pins them."""

import json
import warnings

from benchmarks import header, row
from models import routes


def main(names):
    warnings.simplefilter("ignore")
    pinned, chosen = routes.pinned(), [name for name in names if name != "write"]
    header("model", "holds", "evaluations", "pinned", "route")
    for name in routes.MODELS:
        if not chosen or {name, name.partition("/")[0]} & {*chosen}:
            now = routes.taken(name)
            then, pinned[name] = pinned.get(name, now), now
            verdict = "yes" if routes.holds(now, then) else f"NO, it was {then['route']}"
            row(name, verdict, now["evaluations"], then["evaluations"], now["route"])
    if "write" in names:
        lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in pinned.items())
        routes.FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
