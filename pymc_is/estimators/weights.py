"""Importance weights, and the figures that describe them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_is.estimators.pareto import Tail, fit_tail


@dataclass(frozen=True)
class Weights:
    """Weights at mean one, with the logarithm of the mean that was divided out.

    `rounding` is the relative error that each may have.
    """

    relative: np.ndarray
    log_mean: float
    n_nan: int
    rounding: float = 0.0

    @classmethod
    def from_log(cls, log_weight: np.ndarray) -> "Weights":
        """A NaN counts as a weight of zero. With no weight at all, `log_mean` is -inf."""
        log_weight = np.ravel(log_weight)
        missing = np.isnan(log_weight)
        if missing.any():
            log_weight = np.where(missing, -np.inf, log_weight)
        top = log_weight.max()
        if top == -np.inf:
            return cls(np.zeros(len(log_weight)), -np.inf, int(missing.sum()))
        scaled = np.exp(log_weight - top)
        mean = scaled.mean()
        scaled /= mean
        return cls(scaled, float(top + np.log(mean)), int(missing.sum()))

    @property
    def n(self) -> int:
        return len(self.relative)

    @cached_property
    def variance(self) -> float:
        return float(self.relative.var()) if self.log_mean > -np.inf else np.inf

    @property
    def ess(self) -> float:
        """Kish's effective sample size, (Σw)² / Σw²."""
        return max(self.n / (1 + self.variance), 1.0) if self.log_mean > -np.inf else 0.0

    @cached_property
    def heaviest(self) -> int:
        return int(self.relative.argmax())

    @property
    def cv(self) -> float:
        return float(np.sqrt(self.variance))

    @property
    def max_share(self) -> float:
        return float(self.relative.max() / self.n)

    @property
    def peak(self) -> float:
        """The largest weight over the root mean square."""
        return float(self.relative.max() / np.sqrt(1 + self.variance))

    @cached_property
    def tail(self) -> Tail:
        return fit_tail(self.relative)


class NoMass(ValueError):
    """A density was zero at every point that was tried."""
