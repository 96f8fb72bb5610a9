"""A proposal on a reparametrization, carried to the flat space."""

import numpy as np

from pymc_is.latents.reparametrization import Reparametrization, log_normal
from pymc_is.proposals.base import Draws, Proposal
from pymc_is.proposals.flow import Flow


class Conditional(Proposal):
    def __init__(self, inner: Proposal, reparam: Reparametrization) -> None:
        self.inner, self.reparam = inner, reparam
        self.n_uniform, self.mirror_from = inner.n_uniform, inner.mirror_from
        self.work = inner.work + reparam.work
        if reparam.size and self.mirror_from is not None and inner.n_uniform > len(reparam.mask):
            # Pairs that share the other coordinates cancel the noise whatever its scale is there.
            self.mirror_from = max(self.mirror_from, inner.n_uniform - reparam.size)

    def uniform_for(self, coordinate: int) -> int | None:
        return self.inner.uniform_for(int(np.argsort(self.reparam.order)[coordinate]))

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> Draws:
        drawn = self.inner.draw(u, rng)
        z, gain = self.reparam.to_flat(drawn.z)
        return Draws(z, drawn.logq + gain)

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        points, gain = self.reparam.from_flat(z)
        return self.inner.logpdf(points) + gain


class FlowNoise(Reparametrization):
    """The whole space in terms of a flow's noise, for a second flow to work on."""

    exact, work, description = False, 0, "warped"

    def __init__(self, flow: Flow) -> None:
        super().__init__(np.zeros(len(flow.centre), bool))
        self.flow = flow

    def to_flat(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        drawn = self.flow.from_noise(points.copy())
        return drawn.z, drawn.logq - log_normal(points)

    def from_flat(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        noise, logq = self.flow.to_noise(z)
        with np.errstate(all="ignore"):
            return noise, logq - log_normal(noise)
