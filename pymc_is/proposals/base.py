"""What every proposal offers, and mixtures of proposals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_is.targets.space import Values


@dataclass(frozen=True)
class Draws:
    """Points of the flat space, and the proposal's log density there.

    A draw outside the target's support has NaN coordinates. `values` holds the draws on the
    variables' own scales, where the proposal made them so. `moments` are the conditional
    mean and mean square of latents that were integrated out.
    """

    z: np.ndarray
    logq: np.ndarray
    values: Values | None = None
    moments: Values | None = None


class Proposal:
    #: Coordinates of the cube that `draw` takes.
    n_uniform: int
    #: The first of those about whose midpoint the proposal is nearly symmetric, if any.
    mirror_from: int | None = None
    #: Coordinates of the flat space that are drawn as whole numbers, if any.
    lattice: np.ndarray | None = None
    #: Values computed for one draw, where that is far more than its coordinates.
    work: int = 0

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> Draws:
        raise NotImplementedError

    def repeats_for(self, chains: int, draws: int) -> int:
        """How many adjacent draws of such a run should come from one point of the cube."""
        return 1

    def draw_repeated(self, u: np.ndarray, repeats: int, rng: np.random.Generator) -> Draws:
        return self.draw(u.repeat(repeats, 1) if repeats > 1 else u, rng)

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def uniform_for(self, coordinate: int) -> int | None:
        """The coordinate of the cube that sets this one of the flat space, given earlier ones."""
        return None


def log_sum(terms: np.ndarray) -> np.ndarray:
    """log Σ exp over the first axis. SciPy's logsumexp takes several times as long."""
    top = np.maximum(terms.max(axis=0), -1e300)
    with np.errstate(divide="ignore", invalid="ignore"):
        return top + np.log(np.exp(terms - top).sum(axis=0))


def spread_over_cells(k: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Uniform among the points that round to the whole numbers `k`."""
    return k + 0.999999 * (rng.random(k.shape) - 0.5)


class Mixture(Proposal):
    """Draws from one component, chosen by the first coordinate; weighs by all of them."""

    def __init__(self, components: Sequence[Proposal], shares: Sequence[float] | np.ndarray):
        self.components = list(components)
        self.shares = np.asarray(shares, float) / np.sum(shares)
        self.n_uniform = 1 + max(component.n_uniform for component in components)
        self.work = sum(component.work for component in components)
        mirrors = [component.mirror_from for component in components]
        if None not in mirrors:
            self.mirror_from = 1 + max(first for first in mirrors if first is not None)

    def uniform_for(self, coordinate: int) -> int | None:
        own = self.components[int(self.shares.argmax())].uniform_for(coordinate)
        return None if own is None else own + 1

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> Draws:
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], u[0], side="right")
        # Sorting by component makes each one's draws a slice; `back` restores the order.
        order = np.argsort(chosen.astype(np.int16), kind="stable")
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        ends = np.cumsum(np.bincount(chosen, minlength=len(self.components)))
        parts: list[tuple[Draws, np.ndarray]] = []
        for k, (component, stop) in enumerate(zip(self.components, ends, strict=True)):
            mine = order[ends[k - 1] if k else 0 : stop]
            if len(mine):
                drawn = component.draw(u[1 : 1 + component.n_uniform].take(mine, axis=1), rng)
                if component.lattice is not None:
                    drawn.z[component.lattice] = spread_over_cells(drawn.z[component.lattice], rng)
                parts.append((drawn, self._logpdf(drawn.z, k, drawn.logq)))
        z = np.hstack([drawn.z for drawn, _ in parts]).take(back, axis=1)
        logq = np.concatenate([logq for _, logq in parts])[back]
        own = [drawn.values for drawn, _ in parts if drawn.values is not None]
        if len(own) < len(parts):
            return Draws(z, logq)
        values = {k: np.concatenate([v[k] for v in own], -1)[..., back] for k in own[0]}
        return Draws(z, logq, values)

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        return log_sum(self.log_parts(z))

    def log_parts(self, z: np.ndarray) -> np.ndarray:
        """Each component's share times its density."""
        return self._weighted([component.logpdf(z) for component in self.components])

    def _logpdf(self, z: np.ndarray, known: int, logq: np.ndarray) -> np.ndarray:
        each = [logq if k == known else c.logpdf(z) for k, c in enumerate(self.components)]
        return log_sum(self._weighted(each))

    def _weighted(self, each: list[np.ndarray]) -> np.ndarray:
        return np.fmax(np.array(each), -np.inf) + np.log(self.shares)[:, None]
