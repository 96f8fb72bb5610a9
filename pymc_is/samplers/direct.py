"""Draw from a density: unit-cube points -> proposal -> target log density -> log weights."""

from dataclasses import dataclass

import numpy as np

from pymc_is.adaptation.candidates import Fitted
from pymc_is.adaptation.objective import Objective, Pilot
from pymc_is.checks.overflow import died_out_before
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.weights import Weights
from pymc_is.parallel.runner import Runner
from pymc_is.points.plan import Block, Independent, Points, blocks, inside
from pymc_is.points.sobol import Sobol
from pymc_is.points.stratifying import stratify
from pymc_is.proposals.base import Proposal
from pymc_is.samplers.base import Batch, Output, Run, Sampler, WeightedBlock, rounding_at

#: A block's most work and coordinates, so that Ctrl-C answers soon and its arrays stay in the
#: cache; and the range of its draws, within which Python's own time is negligible.
_BLOCK_WORK, _BLOCK_NUMBERS, _BLOCK_RANGE = 3e7, 4e5, (256, 16384)
_MOST_NUMBERS = 1 << 23  # in a block's array whatever that range says: 64 MB, of which it has a few


@dataclass(frozen=True)
class Direct(Sampler):
    proposal: Proposal
    fitted: Fitted | None = None

    @property
    def start(self) -> Fitted | None:
        return self.fitted

    def pilot(self, runner: Runner, n: int, rng: np.random.Generator) -> Pilot:
        return Pilot.draw(Objective.of(runner.target, runner.logp), self.proposal, n, rng)

    def run(self, run: Run) -> Output:
        runner, chains, draws = run.runner, run.settings.chains, run.settings.draws
        points, dim = self._points(run), runner.target.space.dim
        repeats = getattr(points, "repeats", 1)
        work = runner.target.work + self.proposal.work // repeats + 30 * dim
        size = int(np.clip(min(_BLOCK_WORK / work, _BLOCK_NUMBERS / dim), *_BLOCK_RANGE))
        size = min(size, _MOST_NUMBERS // dim)

        def weighed(place: Block) -> WeightedBlock:
            rng = place.generator(run.seed)
            u, labels = points.generate(place, rng)
            batch = run.completed(self._batch(runner, u, rng, repeats), rng)
            kept = run.keep(batch, rng)
            return WeightedBlock(kept, batch.log_weight, labels, place, batch.moments)

        rounding = self._rounding(runner, repeats)
        run.show(description="Drawing", total=chains * draws)
        stream = runner.map(weighed, blocks(points, chains, draws, size))
        return Output(stream, points, points.method, rounding)

    def _batch(
        self, runner: Runner, u: np.ndarray, rng: np.random.Generator, repeats: int = 1
    ) -> Batch:
        drawn = self.proposal.draw_repeated(u, repeats, rng)
        logp, logq = runner.logp(drawn.z), drawn.logq
        undefined = ~(logp < np.inf)
        void = ~np.isfinite(logq) & ~np.isfinite(logp)
        if drawn.values is None and (undefined & ~void).any() and np.isfinite(logp - logq).any():
            # A fitted proposal's defensive part draws far enough out to overflow a sound model.
            best, far = np.where(np.isfinite(logp - logq), logp, -np.inf), undefined & ~void
            weights = Weights.from_log(best - np.nan_to_num(logq)).relative
            level = weights @ np.where(weights > 0, logp, 0.0) / len(weights)
            bulk = drawn.z[:, np.abs(best - level).argmin()]
            void[far] = died_out_before(runner.logp, drawn.z[:, far], bulk, level)
        logp = np.where(void, -np.inf, np.where(np.isfinite(logq), logp, np.nan))
        logq = np.where(np.isfinite(logq), logq, 0.0)
        if (logp == np.inf).any():
            raise ValueError(runner.target.infinite_density(drawn.z[:, np.nanargmax(logp)]))
        values = drawn.values or runner.target.space.natural(drawn.z)
        return Batch(drawn.z, logp, logq, values, void & undefined, drawn.moments or {})

    def _rounding(self, runner: Runner, repeats: int) -> float:
        """The log density's rounding error at draws that have weight."""
        rng = np.random.default_rng(0)
        u = inside(rng.random((self.proposal.n_uniform, max(64 // repeats, 8))))
        batch = self._batch(runner, u, rng, repeats)
        weights = Weights.from_log(batch.log_weight)
        if not weights.ess:
            return 0.0
        spread = batch.z[:, weights.relative > 0]
        return rounding_at(runner, batch.z[:, systematic(weights.relative, 8, rng)], spread)

    def _points(self, run: Run) -> Points:
        proposal, settings, rng = self.proposal, run.settings, run.rng
        if settings.method == "iid":
            return Independent(proposal.n_uniform)
        if settings.method == "qmc":
            repeats = proposal.repeats_for(settings.chains, settings.draws) if run.share else 1
            return Sobol(proposal.n_uniform, proposal.mirror_from, repeats)

        def response(u: np.ndarray) -> np.ndarray:
            batch = run.completed(self._batch(run.runner, u, rng), rng)
            return np.nan_to_num(run.response(batch), posinf=0, neginf=0)

        cuts = settings.strata, settings.allocation, settings.draws * settings.chains
        return stratify(run.runner.target.space, proposal, *cuts, response, rng)


def density_of(sampler: Sampler) -> Proposal:
    """Where the task `needs_density`, so that nothing was annealed or integrated out."""
    assert isinstance(core := sampler.core, Direct)
    return core.proposal
