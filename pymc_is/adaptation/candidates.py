"""What a method returns: a mixture with a pilot that judges it, and the proposal made from that."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_is.adaptation.mixtures import Defensive, FlowMixture
from pymc_is.adaptation.objective import Objective, Pilot
from pymc_is.checks.reliability import has_heavy_tail
from pymc_is.doubts import Doubts
from pymc_is.latents.reparametrization import Reparametrization
from pymc_is.proposals.base import Mixture, Proposal
from pymc_is.proposals.conditional import Conditional
from pymc_is.proposals.modes import Dealt, Modes

#: The log efficiency that a pilot's defensive part and widening cost even a perfect fit.
_DEFENSIVE_LOSS = 0.15
#: Two pilots' log masses differ if they are apart by this gap plus so many errors. Below this ESS,
#: those errors are themselves unknown.
_LEAST_ESS, _MASS_GAP, _MASS_ERRORS = 30, 0.02, 5
_SATURATED = 0.8  # above this, efficiency shows the defensive part and no longer the fit
#: The least and the most share of the defensive part, as powers of two, which Sobol points fill
#: exactly.
_DEFENSIVE_EXPONENTS = -7, -3
_LIGHTER_DF = 10.0  # for a share that is larger than the misfit calls for; see `defensive`
#: Below this misfit, the defensive part follows the fit's shape. Above, that shape is in doubt, and
#: the defensive draws are so many that their errors are symmetric.
_FOLLOWED = 0.02


@dataclass(frozen=True)
class Candidate:
    """A mixture, and a fresh pilot of it."""

    mixture: FlowMixture
    pilot: Pilot
    #: The variance under the objective of the log of its ratio to the bare mixture.
    misfit: float

    @classmethod
    def tried(
        cls, objective: Objective, mixture: FlowMixture, n: int, rng: np.random.Generator
    ) -> "Candidate":
        wider = Defensive(scale=1 + 0.25 / np.sqrt(objective.dim + 3))
        pilot = Pilot.draw(objective, mixture.proposal(objective, wider), n, rng)
        w = pilot.weights.relative / n
        held = w > 1e-12
        gap = (pilot.logp[held] - mixture.bare(objective).logpdf(pilot.z[:, held])).clip(max=1e300)
        gap = (gap - np.median(gap)).clip(-30, 30) if held.any() else gap
        misfit = float(w[held] @ (gap - w[held] @ gap) ** 2)
        # Where the objective is zero, or one weight holds all, the variance above sees nothing.
        lost = -np.log(pilot.efficiency + 1e-300) - _DEFENSIVE_LOSS
        return cls(mixture, pilot, max(misfit, lost))

    @property
    def efficiency(self) -> float:
        return self.pilot.efficiency

    def beats(self, other: "Candidate | None") -> bool:
        """The more efficient wins, unless the other has clearly found more mass."""
        if other is None:
            return True
        mine, theirs = self.pilot.weights, other.pilot.weights
        if min(mine.ess, theirs.ess) > _LEAST_ESS:
            noise = np.sqrt(mine.variance / mine.n + theirs.variance / theirs.n)
            if abs(mine.log_mean - theirs.log_mean) > _MASS_GAP + _MASS_ERRORS * noise:
                return mine.log_mean > theirs.log_mean
        if min(self.efficiency, other.efficiency) > _SATURATED:
            return self.misfit < other.misfit
        return self.efficiency > other.efficiency

    def defensive(self, objective: Objective, caution: int, repeats: int = 1) -> Defensive:
        """The closer the fit, the less is spent on tails: defensive draws are the noisiest.

        `caution` counts the runs whose weights had a heavy tail all the same. Where each point
        gives `repeats` draws, the fewer points need a larger share for each replicate to have some.
        """
        caution += has_heavy_tail(self.pilot.weights)
        if caution:
            extra = caution / np.sqrt(objective.dim)
            return Defensive(min(caution / 4, 0.5), 1 + 0.2 * extra, 1 + 0.4 * extra, 2.0 / caution)
        least, most = _DEFENSIVE_EXPONENTS
        exponent = np.ceil(np.log2(np.sqrt(self.misfit) / 4 + 1e-9))
        share = 2.0 ** np.clip(exponent, least + np.log2(repeats), most)
        spare = min(np.sqrt(self.misfit), 0.5) / np.sqrt(objective.dim)
        # Draws beyond the fit make most of a close fit's error. Were there only one or two in a
        # run, the error bar would often miss them, so a small defensive part is a wide one.
        reach = 1 + np.sqrt(2.0 ** _DEFENSIVE_EXPONENTS[0] / share / objective.dim)
        # A share that is large only for the replicates' sake can have lighter tails.
        df = _LIGHTER_DF if share >= 8 * 2.0 ** max(exponent, least) else Defensive.df
        follows = self.misfit < _FOLLOWED
        return Defensive(share, 1 + 0.25 * spare, 1 + 0.5 * spare, df, reach, follows)


@dataclass(frozen=True)
class Fitted:
    """A candidate, the objective that it lives on, and the route to it in words.

    `patch` is a proposal for regions that the fit leaves out, and its share of the draws. Where
    there are several `modes`, the fit is for one of their symmetric copies.
    """

    fit: Candidate
    objective: Objective
    route: str
    reparam: Reparametrization | None = None
    problems: Doubts = ()
    caution: int = 0
    patch: tuple[Proposal, float] | None = None
    modes: Modes | None = None
    repeats: int = 1

    def more_defensive(self) -> "Fitted":
        return replace(self, caution=self.caution + 1)

    def carried(self, proposal: Proposal) -> Proposal:
        flat = proposal if self.reparam is None else Conditional(proposal, self.reparam)
        return Dealt(flat, self.modes) if self.modes and self.modes.symmetry else flat

    @property
    def proposal(self) -> Proposal:
        defensive = self.fit.defensive(self.objective, self.caution, self.repeats)
        fitted = self.fit.mixture.proposal(self.objective, defensive)
        if self.patch is not None:
            fitted = Mixture([fitted, self.patch[0]], [1 - self.patch[1], self.patch[1]])
        return self.carried(fitted)

    @property
    def is_mixture(self) -> bool:
        return len(self.fit.mixture.parts) > 1

    @property
    def description(self) -> str:
        return self.route + f" in {len(self.fit.mixture.parts)} pieces" * self.is_mixture
