"""Posteriors of up to four dimensions, by the trapezoid rule on a grid that is refined."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import logsumexp

#: The grid is a ball, stretched by sinh so that it ends 33 standard deviations out.
RADIUS, STRETCH = 7.0, 2.0
COARSE = 1.3
#: In standard deviations. It is under the Monte Carlo error of a default run.
TOLERANCE = 0.004
#: A reference with a larger error would let a real fault pass.
USABLE_ERROR = 0.03
#: A grid of this many points is not refined, if its error is usable and if it is not.
ENOUGH_POINTS, MOST_POINTS = 30_000, 150_000
FINEST = 0.1
BATCH = 2048


@dataclass(frozen=True)
class Reference:
    """Means and sds by name, of the logarithm for those in `logs`.

    `error` bounds that of each mean and sd, in sds, and that of the log evidence.
    """

    moments: dict
    logs: frozenset
    log_evidence: float
    error: float
    log_integral: float = np.nan  # also where a prior is not normalized


@cache
def grid(dim, step):
    """Points, the logs of their volumes, and which are on the rim."""
    axis = step * (np.arange(-int(RADIUS / step) - 1, int(RADIUS / step) + 1) + 0.5)
    t = np.stack(np.meshgrid(*[axis] * dim), -1).reshape(-1, dim)
    t = t[np.linalg.norm(t, axis=1) <= RADIUS]
    r = np.linalg.norm(t, axis=1) / STRETCH
    growth = np.sinh(r) / r
    volume = np.log(step**dim * np.cosh(r) * growth ** (dim - 1))
    return t * growth[:, None], volume, r * STRETCH > RADIUS - 0.5


def posterior(priors, likelihood):
    """`likelihood(values, step)` gives the log likelihood of each row of the priors' values.

    It also gives the conditional means and variances of what it has integrated out, by name. If
    that takes a grid, it has the same `step`, so both are refined together.
    """
    centre = np.concatenate([p.start for p in priors])
    root = np.diag(np.concatenate([p.spread for p in priors]))
    dim = len(centre)
    splits = np.cumsum([len(p.start) for p in priors])[:-1]
    logs = frozenset(p.name for p in priors if p.log)

    def batch(x, step):
        parts = [p.at(part) for p, part in zip(priors, np.split(x, splits, 1), strict=True)]
        values = {p.name: part[0] for p, part in zip(priors, parts, strict=True)}
        logp, latents = likelihood(values, step)
        own = {k: (np.log(v) if k in logs else v, 0 * v) for k, v in values.items()}
        return logp + sum(part[1] for part in parts), own | latents

    def integrated(step):
        t, volume, rim = grid(dim, step)
        x = centre + t @ root.T
        with np.errstate(all="ignore"):
            found = [batch(x[i : i + BATCH], step) for i in range(0, len(x), BATCH)]
        logp = np.concatenate([f[0] for f in found]) + volume
        logp[~np.isfinite(logp)] = -np.inf
        total = logsumexp(logp)
        w = np.exp(logp - total)
        moments, on_rim = {}, w[rim].sum()
        for name in found[0][1]:
            mean, var = (np.concatenate([f[1][name][i] for f in found])[w > 0] for i in (0, 1))
            middle = w[w > 0] @ mean
            squares = w[w > 0, None] * (var + (mean - middle) ** 2)
            moments[name] = middle, np.sqrt(squares.sum(0))
            share = squares[rim[w > 0]].sum(0) / (squares.sum(0) + np.finfo(float).tiny)
            on_rim = max(on_rim, share.max())
        return t, w, moments, total + np.linalg.slogdet(root)[1], on_rim

    for _ in range(50):  # move the grid onto the mass, shrinking it at most fourfold a time
        t, w, moments, total, _ = integrated(COARSE)
        shift = w @ t
        cov = (t - shift).T * w @ (t - shift) + np.eye(dim) / 16
        centre, root = centre + root @ shift, root @ np.linalg.cholesky(cov)
        if np.abs(shift).max() < 0.5 and np.abs(np.log(np.linalg.eigvalsh(cov))).max() < 0.7:
            break
    step, error = COARSE, np.inf
    while error > TOLERANCE and step > FINEST:
        if len(grid(dim, step)[0]) > (ENOUGH_POINTS if error <= USABLE_ERROR else MOST_POINTS):
            break
        step, before, earlier = 0.75 * step, moments, total
        _, _, moments, total, on_rim = integrated(step)
        gaps = [np.abs(np.subtract(v, before[k]) / v[1]).max() for k, v in moments.items()]
        error = np.max([*gaps, abs(total - earlier), on_rim])
    evidence = total if all(p.normalized for p in priors) else np.nan
    return Reference(moments, logs, evidence, float(error), total)
