"""A proposal on the chart of a model's latent structure, carried to the flat space."""

import numpy as np

from pymc_is.proposals.base import Draws, Proposal
from pymc_is.target.latents import Latents


class Conditional(Proposal):
    def __init__(self, inner: Proposal, latents: Latents) -> None:
        self.inner, self.latents = inner, latents
        self.n_uniform, self.mirror_from = inner.n_uniform, inner.mirror_from
        self.work = inner.work + latents.work

    def uniform_for(self, coordinate: int) -> int | None:
        return self.inner.uniform_for(
            int(np.argsort(np.argsort(self.latents.mask, kind="stable"))[coordinate])
        )

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> Draws:
        drawn = self.inner.draw(u, rng)
        z, gain = self.latents.to_flat(drawn.z)
        return Draws(z, drawn.logq + gain)

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        points, gain = self.latents.from_flat(z)
        return self.inner.logpdf(points) + gain
