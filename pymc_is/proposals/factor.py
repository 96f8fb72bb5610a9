"""One PyMC distribution, given the values of the variables that its parameters use."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from pymc_is.engine.function import Batched, as_tensor
from pymc_is.engine.preparing import FOREIGN_CODE
from pymc_is.proposals import inversion
from pymc_is.target.space import Values

_MISSING = (NotImplementedError, TypeError, ValueError, RuntimeError, AttributeError)


class Factor:
    """`dist`, with values of `shape`.

    `sources` are the variables it may depend on. Each is read from `Values` under its name, and
    `examples` has one value of each.
    """

    def __init__(
        self,
        dist: Any,
        shape: tuple[int, ...],
        sources: list[Variable],
        examples: Values,
        fixed: Mapping[Variable, Variable] | None = None,
    ) -> None:
        self.dist, self.shape, self._fixed = dist, shape, fixed or {}
        others = [source for source in sources if source is not dist]
        reached = set(ancestors(dist.owner.inputs, [*others, *self._fixed]))
        self.parents = [source for source in others if source in reached]
        self._examples = [examples[parent.name] for parent in self.parents]
        self.discrete = not dist.type.dtype.startswith("float")
        self._x = dist.type()
        self._op = dist.owner.op

    def _function(self, outputs: list[Variable], *extra: Variable) -> Batched:
        examples = [*self._examples, *(np.full(self.shape, 0.5) for _ in extra)]
        return Batched([*self.parents, *extra], outputs, examples, fixed=self._fixed)

    def _given(self, values: Values) -> list[np.ndarray]:
        return [values[parent.name] for parent in self.parents]

    @cached_property
    def _logp_graph(self) -> Any:
        with FOREIGN_CODE, warnings.catch_warnings():
            # `warn_rvs` does not reach a random walk's inner calls.
            warnings.filterwarnings("ignore", "RandomVariables .* were found")
            return as_tensor(pm.logp(self.dist, self._x, warn_rvs=False))

    @cached_property
    def _logp(self) -> Batched:
        return self._function([self._logp_graph], self._x)

    def log_terms(self, x: np.ndarray, values: Values) -> np.ndarray:
        return np.fmax(self._logp(*self._given(values), x)[0], -np.inf)

    def logpdf(self, x: np.ndarray, values: Values) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self.log_terms(x, values).reshape(-1, x.shape[-1]).sum(axis=0)

    @cached_property
    def _curve(self) -> Batched | None:
        if getattr(self._op, "ndim_supp", 0):
            return None
        try:
            logcdf = pm.logcdf(self.dist, self._x, warn_rvs=False)
        except _MISSING:
            return None
        return self._function([logcdf, self._logp_graph], self._x)

    @property
    def has_cdf(self) -> bool:
        return self._curve is not None

    def cdf(self, x: np.ndarray, values: Values) -> np.ndarray:
        assert self._curve is not None
        return np.exp(self._curve(*self._given(values), x)[0])

    @cached_property
    def _icdf(self) -> Batched | None:
        """PyMC's own quantile function, if it has one that agrees with its CDF."""
        u = pt.tensor(dtype="float64", shape=self.dist.type.shape)
        if type(self._op).__name__ == "MvNormalRV":
            mean, cov = self._op.dist_params(self.dist.owner)
            scores = -np.sqrt(2) * pt.erfcinv(2 * u)
            return self._function([mean + (pt.linalg.cholesky(cov) @ scores[..., None])[..., 0]], u)
        if self.discrete and self.has_cdf:
            return None
        try:
            icdf = self._function([pm.icdf(self.dist, u, warn_rvs=False)], u)
        except _MISSING:
            return None
        if type(self._op).__name__ in ("NormalRV", "UniformRV") or self._curve is None:
            return icdf
        levels = np.broadcast_to([1e-9, 0.01, 0.3, 0.7, 0.99, 1 - 1e-9], (*self.shape, 6))
        given = [np.repeat(example[..., None], 6, -1) for example in self._examples]
        reached = np.exp(self._curve(*given, icdf(*given, levels)[0])[0])
        return icdf if np.allclose(reached, levels, rtol=0, atol=1e-7) else None

    @property
    def has_quantile(self) -> bool:
        return self._icdf is not None or self.has_cdf

    @cached_property
    def _centre(self) -> Batched:
        try:
            return self._function([support_point(self.dist)])
        except _MISSING:
            return self._function([pt.zeros(self.shape)])

    def quantile(self, u: np.ndarray, values: Values) -> np.ndarray:
        """`u` has the variable's shape, and then the points."""
        given = self._given(values)
        if self._icdf is not None:
            return self._icdf(*given, u)[0]

        def curve(x: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            assert self._curve is not None
            log_cdf, log_pdf = self._curve(*(array[..., points] for array in given), x)
            return log_cdf, log_pdf

        start = np.nan_to_num(self._centre(*given, n=u.shape[-1])[0].astype(float), posinf=0)
        low, high = inversion.bracket(curve, u, np.rint(start) if self.discrete else start)
        return inversion.invert(curve, u, low, high, self.discrete)

    @cached_property
    def _random(self) -> Batched:
        return self._function([self.dist])

    @cached_property
    def draws_quickly(self) -> bool:
        """Whether `random` needs no compiler, which would take longer than most searches."""
        if not isinstance(self._op, RandomVariable) and self.has_quantile:
            return True
        try:
            self._random = Batched(
                self.parents, [self.dist], self._examples, None, self._fixed, may_compile=False
            )
        except NotImplementedError:
            return False
        return True

    def random(self, values: Values, n: int, rng: np.random.Generator) -> np.ndarray:
        # PyMC draws some compound distributions in a loop that would have to be compiled.
        if not isinstance(self._op, RandomVariable) and self.has_quantile:
            return self.quantile(special.ndtr(rng.standard_normal((*self.shape, n))), values)
        given = self._given(values)
        try:
            return self._random(*given, n=n, rng=rng)[0].astype(float)
        except ValueError:  # some parent's value is no valid parameter: find which by halving
            if not given:
                raise
            if n == 1:
                return np.full((*self.shape, 1), np.nan)
        halves = [
            {k: v[..., part] for k, v in values.items()} for part in np.s_[: n // 2, n // 2 :]
        ]
        sizes = (n // 2, n - n // 2)
        return np.concatenate([self.random(*a, rng) for a in zip(halves, sizes, strict=True)], -1)
