"""A proposal on a chart, carried to the flat space."""

import numpy as np

from pymc_is.proposals.base import Draws, Proposal
from pymc_is.target.chart import Chart


class Conditional(Proposal):
    def __init__(self, inner: Proposal, chart: Chart) -> None:
        self.inner, self.chart = inner, chart
        self.n_uniform, self.mirror_from = inner.n_uniform, inner.mirror_from
        self.work = inner.work + chart.work

    def uniform_for(self, coordinate: int) -> int | None:
        return self.inner.uniform_for(
            int(np.argsort(self.chart.order)[coordinate])
        )

    def draw(self, u: np.ndarray, rng: np.random.Generator) -> Draws:
        drawn = self.inner.draw(u, rng)
        z, gain = self.chart.to_flat(drawn.z)
        return Draws(z, drawn.logq + gain)

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        points, gain = self.chart.from_flat(z)
        return self.inner.logpdf(points) + gain
