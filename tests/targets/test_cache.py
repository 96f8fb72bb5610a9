"""A model's target is kept only while its graph shows that nothing has changed."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import wrap_py
from pytensor.graph import Op

import pymc_is as pmis
from common import assert_close, sample
from models.small import Y
from pymc_is.targets.cache import target_of


class Scale(Op):
    itypes, otypes, by = [pt.dvector], [pt.dvector], 1.0

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0] * self.by


def test_an_op_of_the_data_that_changes_between_calls():
    with pm.Model():
        x = (op := Scale())(pm.Data("x", np.ones(6)))
        pm.Normal("y", pm.Normal("mu") * x, 1, observed=Y)
        sample()
        op.by = 2.0
        assert_close(pmis.expect("mu", sample()), 2 * Y.sum() / 25)


def inside_a_graph(op):
    return OpFromGraph([x := pt.dvector()], [op(x)])(pt.ones(1))


def inside_a_loop(op):
    return pytensor.scan(lambda x: op(x), [pt.ones((1, 1))], return_updates=False)


def wrapped_function(op):
    wrap = wrap_py([pt.dvector], [pt.dvector])
    return wrap(lambda x: x * op.by)(pt.ones(1))


@pytest.mark.parametrize(
    "one", [lambda op: op(pt.ones(1)), inside_a_graph, inside_a_loop, wrapped_function]
)
def test_a_black_box_is_asked_again(one):
    with pm.Model() as model:
        pm.Potential("p", -((pm.Flat("m") * one(op := Scale()).sum()) ** 2))
    assert target_of(model).logp(np.ones((1, 1))) == -1
    op.by = 2.0
    assert target_of(model).logp(np.ones((1, 1))) == -4


def test_a_users_density_may_change_its_steps_and_keep_its_numbers():
    chosen = [pt.sin]
    with pm.Model() as model:
        pm.CustomDist("y", pm.Flat("m"), logp=lambda v, m: chosen[0](v + m), observed=0.0)
    assert target_of(model) is target_of(model)
    chosen[0] = pt.cos
    assert target_of(model).logp(np.zeros((1, 1))) == 1
