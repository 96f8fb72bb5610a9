"""Seeded models of the kinds that modellers write, each with a check of its posterior."""

import numpy as np

from models.generated.case import Case
from models.generated.hierarchies import group_effects, linear_gaussian, multilevel
from models.generated.regressions import ordinal, regression, shares
from models.generated.series import series

#: How often each kind is drawn.
KINDS = {
    regression: 0.32,
    ordinal: 0.04,
    shares: 0.04,
    linear_gaussian: 0.20,
    group_effects: 0.14,
    multilevel: 0.10,
    series: 0.16,
}


def generate(seed) -> Case:
    rng = np.random.default_rng(seed)
    return rng.choice(list(KINDS), p=list(KINDS.values()))(rng)
