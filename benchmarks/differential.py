"""The differential tests at more points, and on more and larger graphs. "graphs" names those."""

from hypothesis import HealthCheck, Phase, given, settings

from benchmarks import header, row
from models.distributions import (
    DISTRIBUTIONS,
    differences,
    expressions,
    model_of,
    model_with,
    no_compiler,
)

REPEATS = 20
GRAPHS = 1000


def report(name, model):
    found = differences(model, REPEATS)
    if found:
        row(name, len(found), " ".join(found[0].split()))
    return not found


def main(names):
    header("case", "differences", "the first")
    agreed = []

    @settings(
        max_examples=GRAPHS,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(expressions(most_leaves=8))
    def graphs(expression):
        agreed.append(report(expression, model_with(expression)))

    with no_compiler():
        for name in names or [*DISTRIBUTIONS, "graphs"]:
            if name == "graphs":
                graphs()
            else:
                agreed.append(report(name, model_of(name)))
    print(f"\n{sum(agreed)} of {len(agreed)} cases agree with PyMC at every point.")
