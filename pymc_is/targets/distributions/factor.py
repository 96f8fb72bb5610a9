"""One PyMC distribution, given the values of the variables that its parameters use."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from pymc_is.engine import Batched, as_tensor
from pymc_is.runtime.locks import FOREIGN_CODE
from pymc_is.targets.distributions import agreement, inversion
from pymc_is.targets.distributions.agreement import PROBABILITIES
from pymc_is.targets.distributions.tabulated import Tabulated
from pymc_is.targets.space import Values

_MISSING = (NotImplementedError, TypeError, ValueError, RuntimeError, AttributeError)
_MOST_TABLES = 16  # each takes about a tenth of a second
_NUDGES = np.array([1.0, 1.3, 0.8])  # on the parents, since one value alone can hide a fault


class Factor:
    """`dist`, with values of `shape`.

    `sources` are the variables it may depend on. Each is read from `Values` under its name, and
    `examples` has one value of each. PyMC's CDF and quantiles are used only if they agree with its
    density where the sources take the three values in `probes`, by default near the examples.
    """

    def __init__(
        self,
        dist: Any,
        shape: tuple[int, ...],
        sources: list[Variable],
        examples: Values,
        fixed: Mapping[Variable, Variable] | None = None,
        probes: Values | None = None,
    ) -> None:
        self.dist, self.shape, self._fixed = dist, shape, fixed or {}
        others = [source for source in sources if source is not dist]
        reached = set(ancestors(dist.owner.inputs, [*others, *self._fixed]))
        self.parents = [source for source in others if source in reached]
        self._examples = [examples[parent.name] for parent in self.parents]
        # To derive a density, PyMC may copy or rewrite the parents, which would then be drawn anew.
        self._inputs = [parent.type(parent.name) for parent in self.parents]
        swaps = dict(zip(self.parents, self._inputs, strict=True))
        self._cut: Any = graph_replace(dist, swaps) if swaps else dist
        self.discrete = not dist.type.dtype.startswith("float")
        self._x = dist.type()
        self._op = dist.owner.op
        self._log_mass = 0.0
        self.probes: Values = {}
        for parent, example in zip(self.parents, self._examples, strict=True):
            nudges = _NUDGES if parent.type.dtype.startswith("float") else np.ones(3)
            self.probes[parent.name] = (probes or {}).get(parent.name, example[..., None] * nudges)

    @classmethod
    def like(cls, other: "Factor", log_mass: float) -> "Factor":
        """`other`, for a log density that integrates to exp(`log_mass`)."""
        factor = copy.copy(other)
        factor.__class__, factor._log_mass = cls, log_mass
        return factor

    def _function(self, outputs: list[Variable], *extra: Variable) -> Batched:
        examples = [*self._examples, *(np.full(self.shape, 0.5) for _ in extra)]
        return Batched([*self._inputs, *extra], outputs, examples, fixed=self._fixed)

    def _given(self, values: Values) -> list[np.ndarray]:
        return [values[parent.name] for parent in self.parents]

    @cached_property
    def _logp_graph(self) -> Any:
        with FOREIGN_CODE, warnings.catch_warnings():
            # `warn_rvs` does not reach a random walk's inner calls.
            warnings.filterwarnings("ignore", "RandomVariables .* were found")
            return as_tensor(pm.logp(self._cut, self._x, warn_rvs=False))

    @cached_property
    def _logp(self) -> Batched:
        return self._function([self._logp_graph], self._x)

    def log_terms(self, x: np.ndarray, values: Values) -> np.ndarray:
        return np.fmax(self._logp(*self._given(values), x)[0], -np.inf)

    def logpdf(self, x: np.ndarray, values: Values) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            total = self.log_terms(x, values).reshape(-1, x.shape[-1]).sum(axis=0)
        return total - self._log_mass - sum(table.log_norm for table in self._tables)

    @cached_property
    def _trials(self) -> tuple[np.ndarray, Values]:
        """Probabilities, with values of the parents for each."""
        u = np.tile(PROBABILITIES, 3 if self.parents else 1)
        values = {name: x.repeat(len(PROBABILITIES), -1) for name, x in self.probes.items()}
        return np.broadcast_to(u, (*self.shape, len(u))), values

    def _passes(self, good: np.ndarray) -> bool:
        """Whether each trial is `good`, but for those whose parents are no valid parameters."""
        if good.all() or not self.parents:
            return bool(good.all())
        values = self._trials[1]
        valid = np.isfinite(self.log_terms(self.centre(values, good.shape[-1]), values))
        return bool(good.any() and (good | ~valid).all())

    @cached_property
    def _stated_curve(self) -> Batched | None:
        if getattr(self._op, "ndim_supp", 0):
            return None
        try:
            logcdf = as_tensor(pm.logcdf(self._cut, self._x, warn_rvs=False))
        except _MISSING:
            return None
        if self.discrete:  # a CDF may leave out the lowest value's own mass
            logcdf = pt.maximum(logcdf, self._logp_graph)
        return self._function([logcdf, self._logp_graph], self._x)

    @cached_property
    def _curve(self) -> Batched | None:
        """PyMC's log CDF with the log density, if the one is the integral of the other."""
        if (curve := self._stated_curve) is None:
            return None
        u, values = self._trials
        with np.errstate(all="ignore"):
            x = self._inverted(curve, u, values)
            good = agreement.cdf_agrees(partial(curve, *self._given(values)), x, u, self.discrete)
        return curve if self._passes(good) else None

    @cached_property
    def _tables(self) -> list[Tabulated]:
        """Each element's CDF by quadrature, in place of a wrong one."""
        size = math.prod(self.shape)
        if self.parents or self.discrete or size > _MOST_TABLES or self._icdf is not None:
            return []
        if self._stated_curve is None or self._curve is not None:
            return []

        def element(i: int, x: np.ndarray) -> np.ndarray:
            terms = self.log_terms(np.broadcast_to(x, (*self.shape, len(x))), {})
            return terms.reshape(size, -1)[i]

        hints = self._inverted(self._stated_curve, self._trials[0], {}).reshape(size, -1)
        try:
            return [Tabulated(partial(element, i), -np.inf, np.inf, hints[i]) for i in range(size)]
        except ValueError:
            return []

    def _from_tables(self, method: Callable[..., np.ndarray], x: np.ndarray) -> np.ndarray:
        pairs = zip(self._tables, x.reshape(-1, x.shape[-1]), strict=True)
        return np.reshape([method(table, row) for table, row in pairs], x.shape)

    @property
    def has_cdf(self) -> bool:
        return self._curve is not None or bool(self._tables)

    def cdf(self, x: np.ndarray, values: Values) -> np.ndarray:
        if self._curve is None:
            return np.exp(self._from_tables(Tabulated.logcdf, x))
        return np.exp(self._curve(*self._given(values), x)[0])

    @cached_property
    def _icdf(self) -> Batched | None:
        """PyMC's own quantile function, if it has one that agrees with its density."""
        u = pt.tensor(dtype="float64", shape=self.dist.type.shape)
        if type(self._op).__name__ == "MvNormalRV":
            mean, cov = self._op.dist_params(self._cut.owner)
            scores = -np.sqrt(2) * pt.erfcinv(2 * u)
            return self._function([mean + (pt.linalg.cholesky(cov) @ scores[..., None])[..., 0]], u)
        if self.discrete or getattr(self._op, "ndim_supp", 0) > 0:
            return None
        try:
            icdf = self._function([pm.icdf(self._cut, u, warn_rvs=False)], u)
        except _MISSING:
            return None
        u, values = self._trials
        given = self._given(values)
        with np.errstate(all="ignore"):
            logpdf = partial(self.log_terms, values=values)
            good = agreement.quantiles_agree(lambda u: icdf(*given, u)[0], logpdf, u)
            # Nearly at its ends, a quantile function may lose its precision.
            ends = np.where(u < 0.5, 1e-9, 1 - 1e-9)
            good &= np.isfinite(icdf(*given, ends)[0])
        return icdf if self._passes(good) else None

    @property
    def has_quantile(self) -> bool:
        return self._icdf is not None or self.has_cdf

    @cached_property
    def _centre(self) -> Batched:
        try:
            return self._function([support_point(self._cut)])
        except _MISSING:
            return self._function([pt.zeros(self.shape)])

    def centre(self, values: Values, n: int) -> np.ndarray:
        """A value inside the support, for each of `n` values of the parents."""
        x = np.nan_to_num(self._centre(*self._given(values), n=n)[0].astype(float), posinf=0)
        return np.broadcast_to(np.rint(x) if self.discrete else x, (*self.shape, n))

    def quantile(self, u: np.ndarray, values: Values) -> np.ndarray:
        """`u` has the variable's shape, and then the points."""
        if self._icdf is not None:
            return self._icdf(*self._given(values), u)[0]
        if self._curve is None:
            return self._from_tables(Tabulated.quantile, u)
        return self._inverted(self._curve, u, values)

    def _inverted(self, function: Batched, u: np.ndarray, values: Values) -> np.ndarray:
        given = self._given(values)

        def curve(x: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            log_cdf, log_pdf = function(*(array[..., points] for array in given), x)
            return log_cdf, log_pdf

        low, high = inversion.bracket(curve, u, self.centre(values, u.shape[-1]))
        return inversion.invert(curve, u, low, high, self.discrete)

    @cached_property
    def _random(self) -> Batched:
        return self._function([self._cut])

    @cached_property
    def draws_quickly(self) -> bool:
        """Whether `random` needs no compiler, which would take longer than most searches."""
        if not isinstance(self._op, RandomVariable) and self.has_quantile:
            return True
        try:
            self._random = Batched(
                self._inputs, [self._cut], self._examples, None, self._fixed, may_compile=False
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
