"""Run the named benchmarks, or all of them. `speed kidiq wells` runs one on some of its cases."""

import sys
from importlib import import_module

from benchmarks import quiet

NAMES = (
    "engine",
    "everyday",
    "harder",
    "groups",
    "modes",
    "speed",
    "evidence",
    "first_answer",
    "reach",
    "parallel",
    "growth",
    "accuracy",
    "calibration",
    "quantiles",
    "annealing",
    "cross_validation",
    "updating",
    "libraries",
    "differential",
    "generated",
)

if __name__ == "__main__":
    quiet()
    chosen = [name for name in sys.argv[1:] if name in NAMES]
    for name in chosen or NAMES:
        print(f"\n## {name}")
        import_module(f"benchmarks.{name}").main([a for a in sys.argv[1:] if a not in NAMES])
