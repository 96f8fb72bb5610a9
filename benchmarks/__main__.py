"""Run the named benchmark, or all of them. `speed kidiq wells` runs one on some of its cases."""

import sys
from importlib import import_module

from benchmarks import quiet

NAMES = (
    "engine",
    "everyday",
    "harder",
    "routes",
    "groups",
    "modes",
    "speed",
    "intervals",
    "evidence",
    "first_answer",
    "reach",
    "fields",
    "equations",
    "parallel",
    "growth",
    "accuracy",
    "calibration",
    "quantiles",
    "annealing",
    "cross_validation",
    "updating",
    "many",
    "self_calibration",
    "predictions",
    "libraries",
    "differential",
    "generated",
    "pictures",
)

if __name__ == "__main__":
    quiet()
    first, *cases = sys.argv[1:] or [None]
    if first not in (None, *NAMES):
        sys.exit(f"There is no benchmark {first!r}. Choose from: {', '.join(NAMES)}.")
    for name in [first] if first else NAMES:
        print(f"\n## {name}")
        import_module(f"benchmarks.{name}").main(cases)
