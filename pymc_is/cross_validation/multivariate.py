"""Parts of one multivariate normal or Student-t observation, each given all the others (Bürkner,
Gabry and Vehtari, 2021)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
from scipy import sparse, special
from scipy.linalg import lapack

from pymc_is.cross_validation.observations import Observations, Observed, Spread, joint_parameters
from pymc_is.engine import Node
from pymc_is.targets.density import Target

_CHUNK = 1 << 19  # elements of the scale matrices at a time (4 MB), to bound the memory


class JointNormal(Observations):
    def __init__(self, target: Target, rv: Any) -> None:
        part = _Whole(target, rv)
        self.parts, self.target, self.size, self._y = [part], target, len(part.data), part.data
        parameters = [x for x in joint_parameters(rv) if x is not None]
        self._parameters = target.space.natural_function(parameters)

    def log_likelihoods(
        self, members: sparse.csr_array, z: np.ndarray, most: int = 0, spread: Spread = map
    ) -> Iterator[np.ndarray]:
        folds = np.split(members.indices, members.indptr[1:-1])
        step = max(_CHUNK // self.size**2, 1)
        sizes, found = np.diff(members.indptr), np.full((len(folds), z.shape[-1]), np.nan)
        by_size = [(sizes == k, np.array([x for x in folds if len(x) == k])) for k in set(sizes)]
        for start in range(0, z.shape[-1], step):
            values = self.target.space.natural(z[:, start : start + step])
            *nu, centres, scales = self._parameters(*values.values())
            for i in range(scales.shape[-1]):
                root, failed = lapack.dpotrf(scales[..., i], lower=True)
                if failed:
                    continue
                lower = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
                precision, gaps = lower + np.tril(lower, -1).T, self._y - centres[..., i]
                df = float(nu[0][..., i]) if nu else None
                for chosen, rows in by_size:
                    found[chosen, start + i] = _conditional(precision, gaps, rows, df)
        yield from found

    def without(self, mask: np.ndarray) -> Target:
        return self.target.with_terms({self.parts[0].place: self.parts[0].without(mask)})


def _conditional(
    precision: np.ndarray, gaps: np.ndarray, rows: np.ndarray, df: float | None
) -> Any:
    """The log density of each set of `rows`, given the others."""
    pull, k = precision @ gaps, rows.shape[1]
    blocks = precision[rows[:, :, None], rows[:, None, :]]
    if k == 1:
        squares, log_det = pull[rows[:, 0]] ** 2 / blocks.ravel(), np.log(blocks.ravel())
    else:
        solved = np.linalg.solve(blocks, pull[rows, None])[..., 0]
        squares, log_det = (pull[rows] * solved).sum(axis=1), np.linalg.slogdet(blocks)[1]
    if df is None:
        return 0.5 * (log_det - squares - k * np.log(2 * np.pi))
    spread, df = df + gaps @ pull - squares, df + len(gaps) - k
    gammas = special.gammaln((df + k) / 2) - special.gammaln(df / 2)
    constant = gammas - k / 2 * np.log(np.pi * spread)
    return constant + log_det / 2 - (df + k) / 2 * np.log1p(squares / spread)


class _Whole(Observed):
    def __init__(self, target: Target, rv: Any) -> None:
        super().__init__(target, rv)
        self.shape, self.present = self.data.shape, np.ones(self.data.shape, bool)

    @property
    def freeing(self) -> np.ndarray:
        return ~self.present

    def without(self, mask: np.ndarray) -> Node:
        """The others' marginal density."""
        (nu, centre, scale), kept = joint_parameters(self.rv), np.flatnonzero(~mask)
        centre, scale = (centre + np.zeros(len(mask)))[kept], scale[kept][:, kept]
        if nu is None:
            rest = pm.MvNormal.dist(centre, scale)
        else:
            rest = pm.MvStudentT.dist(nu, mu=centre, scale=scale)
        return self.lowered(pm.logp(rest, self.data[kept], warn_rvs=False))
