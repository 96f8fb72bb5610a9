"""The multivariate Student-t, whose heavy tails guard the other proposals."""

import numpy as np
from scipy import linalg, special

from pymc_is.proposals.base import Draws, Proposal


def lower_inverse(factor: np.ndarray) -> np.ndarray:
    return linalg.solve_triangular(factor, np.eye(len(factor)), lower=True, check_finite=False)


def triangular(root: np.ndarray) -> np.ndarray:
    """The Cholesky factor of `root @ root.T`, without squaring the condition number."""
    lower = np.transpose(np.linalg.qr(root.T, mode="r"))
    return lower * np.where(np.diag(lower) < 0, -1.0, 1.0)


class StudentT(Proposal):
    """With location `centre` and scale matrix `factor @ factor.T`."""

    mirror_from = 0

    def __init__(self, centre: np.ndarray, factor: np.ndarray, df: float) -> None:
        factor = triangular(factor)
        self.centre, self.factor, self.df = centre[:, None], factor, df
        self._inverse = lower_inverse(factor)
        d = len(centre)
        self.n_uniform = d + 1
        log_gammas = special.gammaln((df + d) / 2) - special.gammaln(df / 2)
        self._log_peak = log_gammas - d / 2 * np.log(df * np.pi) - np.log(np.diag(factor)).sum()

    def uniform_for(self, coordinate: int) -> int | None:
        return coordinate

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> Draws:
        # Folded, so that mirrored points get the same radius.
        folded = np.maximum(np.abs(2 * u[-1] - 1), 1e-16)
        stretch = np.sqrt(self.df / (2 * special.gammaincinv(self.df / 2, folded)))
        x = special.ndtri(u[:-1]) * stretch
        return Draws(self.centre + self.factor @ x, self._at(x))

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._at(self._inverse @ (z - self.centre))

    def _at(self, x: np.ndarray) -> np.ndarray:
        squares = np.einsum("ib,ib->b", x, x)
        return self._log_peak - (self.df + len(x)) / 2 * np.log1p(squares / self.df)
