"""What the graph says that each variable is."""

import numpy as np
import pymc as pm

from pymc_is.latents.choosing import gaussian_latents
from pymc_is.structure.roles import Structure
from pymc_is.targets.density import Target


def test_each_variable_of_a_hierarchy_has_its_role():
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu"), pm.HalfNormal("sigma")
        effect = pm.Normal("effect", mu, sigma, shape=6)
        label, count = pm.Bernoulli("label", 0.5, shape=6), pm.Poisson("count", 3.0)
        pm.Normal("y", effect + label + count, observed=np.arange(6.0))
    structure = Structure.of(target := Target(model))
    assert structure is Structure.of(target)
    assert (structure.field, structure.vectors) == (["mu", "effect"], ["effect"])
    assert (structure.labels, structure.counts) == (["label"], ["count"])
    assert set(structure.parents["effect"]) == {"mu", "sigma"}
    assert (structure.effects.names, structure.effects.count) == (("effect",), 6)
    assert np.array_equal(structure.gaussian, field := structure.mask(structure.field))
    assert structure.blocks(field, 7).shape == (1, 7) and structure.blocks(field, 6) is None


def test_a_scale_and_its_latents_may_share_one_variable():
    with pm.Model() as model:
        x = pm.Flat("x", shape=7)
        pm.Potential("p", -(x[0] ** 2) / 18 - 3 * x[0] - (x[1:] ** 2).sum() / 2 / pm.math.exp(x[0]))
    latents = gaussian_latents(Target(model))
    assert list(latents.mask) == [False] + [True] * 6
    assert latents.exact and latents.block_size == 1


def test_factors_that_multiply_are_gaussian_only_one_at_a_time():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") * pm.Normal("b"), observed=1.0)
    structure = Structure.of(Target(model))
    assert structure.gaussian.all() and not structure.are_gaussian(structure.gaussian)
