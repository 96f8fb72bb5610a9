"""A PyMC distribution from an unnormalized log density."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_is import _compat
from pymc_is.integrands.functions import elementwise
from pymc_is.targets.distributions.tabulated import Tabulated


def from_density(logp: Callable[[Any], Any], lower: float = -np.inf, upper: float = np.inf) -> Any:
    """Make a PyMC distribution out of a one-dimensional unnormalized log density.

    Parameters
    ----------
    logp
        A function from a PyTensor value to its log density, elementwise, up to a constant.
    lower, upper
        The ends of the support. Either may be infinite.

    Returns
    -------
    TensorVariable
        An unnamed distribution, as from `.dist()`. It serves as a proposal, and in `pm.draw`,
        `pm.logp`, `pm.logcdf` and `pm.icdf`.

    Examples
    --------
    >>> quartic = pmis.from_density(lambda x: -(x**4))
    >>> with pm.Model():
    ...     x = pm.Flat("x")
    ...     _ = pm.Potential("density", -(x**4) - x**2)
    ...     idata = pmis.sample(proposal=quartic, random_seed=1)
    >>> round(pmis.expect(lambda x: x**2, idata).value, 2)
    0.23
    """
    lower, upper = float(lower), float(upper)
    if not lower < upper:
        raise ValueError(f"lower must be below upper, not {lower} and {upper}.")
    x = pt.dscalar("x")
    try:
        graph = pt.as_tensor(logp(x))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"logp must be a function of one PyTensor value, written with pm.math or "
            f"pytensor.tensor. Calling it gave: {error}"
        ) from None
    if graph.ndim or any(isinstance(v.type, RandomType) for v in ancestors([graph])):
        raise ValueError("logp must give one number for one value, and use no random variable.")
    table = Tabulated(elementwise(x, graph, np.clip(0.5, lower, upper)), lower, upper)
    rng = pytensor.shared(np.random.default_rng())
    return _DensityRV(logp, table).make_node(rng, None).outputs[1]


class _Elementwise(Op):
    """A NumPy function of an array. The engine knows to call `elementwise` on whole batches."""

    __props__ = ("elementwise",)

    def __init__(self, elementwise: Callable[[np.ndarray], np.ndarray]) -> None:
        self.elementwise = elementwise

    def make_node(self, *inputs: Any) -> Apply:
        x = pt.as_tensor(inputs[0]).astype("float64")
        return Apply(self, [x], [x.type()])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = np.asarray(self.elementwise(inputs[0]))

    def infer_shape(self, *args: Any) -> Any:
        return args[-1]


class _DensityRV(RandomVariable):
    name, signature, dtype = "from_density", "->()", "float64"
    __props__ = (*RandomVariable.__props__, "logp", "table")  # type: ignore[assignment]

    def __init__(self, logp: Callable[[Any], Any], table: Tabulated, **props: Any) -> None:
        super().__init__(**props)
        self.logp, self.table = logp, table

    def rng_fn(self, rng: np.random.Generator, *size: Any, **options: Any) -> np.ndarray:
        return self.table.quantile(np.asarray(rng.random(size[-1])))


@_compat.register("logprob", _DensityRV)
def _density_logp(op: _DensityRV, values: Any, *inputs: Any, **options: Any) -> Variable:
    (x,), table = values, op.table
    inside = (x >= np.float64(table.lower)) & (x <= np.float64(table.upper))
    logp = pt.as_tensor(op.logp(x.astype("float64"))) - np.float64(table.log_norm)
    return pt.switch(inside & ~pt.isnan(logp), logp, -np.inf)


@_compat.register("logcdf", _DensityRV)
def _density_logcdf(op: _DensityRV, value: Any, *inputs: Any, **options: Any) -> Any:
    return _Elementwise(op.table.logcdf)(value)


@_compat.register("icdf", _DensityRV)
def _density_icdf(op: _DensityRV, value: Any, *inputs: Any, **options: Any) -> Any:
    return _Elementwise(op.table.quantile)(value)


@_compat.register("support_point", _DensityRV)
def _density_support_point(op: _DensityRV, rv: Any, *inputs: Any) -> Variable:
    return pt.full(rv.shape, op.table.quantile(np.array(0.4)))


@_compat.register("default_transform", _DensityRV)
def _density_transform(op: _DensityRV, rv: Any) -> Any:
    bounds = [b if np.isfinite(b) else None for b in (op.table.lower, op.table.upper)]
    return None if bounds == [None, None] else Interval(*bounds)
