"""The route that each benchmark model takes at seed 0, and its evaluations of the density.

`python -m benchmarks routes` compares them with routes.json, and `routes write` records them anew.
"""

import json
import re
from functools import partial
from pathlib import Path

import pymc_is as pmis
from models import everyday, groups, hard, harder, multimodal, posteriors, reach

FILE = Path(__file__).with_suffix(".json")
#: Another CPU or release rounds differently, and a fit may then take a round more.
SLACK = 1.5


def _model_of(build):
    return build().model


def _under(family, builds):
    return {f"{family}/{name}": build for name, build in builds.items()}


_CASES = _under("hard", hard.SIMULATED | {"centred radon": hard.centred_radon})
_CASES |= _under("groups", {build.__name__: build for build in groups.MODELS})
_CASES |= _under(
    "multimodal", {f"generated {i}": partial(multimodal.generated, i) for i in range(4)}
)
MODELS = {name: partial(_model_of, build) for name, build in _CASES.items()}
for _source in (everyday, harder, posteriors, reach):
    MODELS |= _under(_source.__name__.removeprefix("models."), _source.MODELS)


def pinned():
    return json.loads(FILE.read_text())


def route_of(description):
    """Without the figures, which rounding may move."""
    return re.sub(r"[\d.]+%", "some", description.removeprefix("auto: "))


def taken(name):
    idata = pmis.sample(model=MODELS[name](), random_seed=0, progressbar=False)
    count = int(idata["weighted_stats"].attrs["n_evaluations"])
    return {"route": route_of(pmis.diagnose(idata).proposal), "evaluations": count}


def holds(now, then):
    return now["route"] == then["route"] and now["evaluations"] <= SLACK * then["evaluations"]
