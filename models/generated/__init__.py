"""Seeded models of the kinds that modellers write, each with a check of its posterior."""

import numpy as np

from models.generated.awkward import abundances, bounded_effects
from models.generated.case import Case
from models.generated.hierarchies import group_effects, linear_gaussian, multilevel
from models.generated.regressions import ordinal, regression, shares
from models.generated.series import series

#: How often each kind is drawn.
KINDS = {
    regression: 0.28,
    ordinal: 0.03,
    shares: 0.03,
    abundances: 0.08,
    linear_gaussian: 0.17,
    bounded_effects: 0.07,
    group_effects: 0.12,
    multilevel: 0.08,
    series: 0.14,
}


def generate(seed, kind=None) -> Case:
    rng = np.random.default_rng(seed)
    drawn = rng.choice(list(KINDS), p=list(KINDS.values()))
    return (kind or drawn)(rng)
