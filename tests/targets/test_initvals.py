"""The forms of `initvals` that `pm.sample` takes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_is.targets.cache import target_of


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        inside = pm.Uniform("inside", 0, scale)
        pm.Normal("m", shape=2)
        pm.Deterministic("twice", 2 * inside)
    return model


def start(model, initvals):
    space = target_of(model).space
    return np.concatenate([x.ravel() for x in space.natural(space.starts(initvals)).values()])


def test_a_point_as_find_map_gives_it(model):
    point = {"scale": 4.0, "inside": 2.0, "twice": 4.0, "m": [1, 2]}
    point |= {"scale_log__": np.log(4), "inside_interval__": 0.0}
    np.testing.assert_allclose(start(model, point), [4, 2, 1, 2])


def test_expressions_also_of_other_variables(model):
    given = {"m": model["twice"] + 1, "inside": model["scale"] / 4, "scale": pt.sqrt(64.0)}
    np.testing.assert_allclose(start(model, given), [8, 2, 5, 5])


def test_a_misspelt_name_and_a_wrong_shape_are_refused(model):
    with pytest.raises(ValueError, match="scael"):
        start(model, {"scael": 1.0})
    with pytest.raises(ValueError, match="must have shape"):
        start(model, {"m": pt.ones(3)})
