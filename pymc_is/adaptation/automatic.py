"""The automatic proposal: start simply, and escalate only while the pilots ask for it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_is.adaptation.adapted import Adapted, NoMass
from pymc_is.adaptation.blend import Blend, Part, Safety, joined
from pymc_is.adaptation.clustering import cluster
from pymc_is.adaptation.enumeration import enumeration_of
from pymc_is.adaptation.goal import Goal
from pymc_is.adaptation.modes import Mode, distinct, find_modes, iteration_cost
from pymc_is.adaptation.particles import LEAK_LIMIT, audited, fits_to
from pymc_is.adaptation.propriety import endless_direction
from pymc_is.adaptation.refining import Fit, refine
from pymc_is.adaptation.tempering import temper
from pymc_is.proposals.base import Proposal
from pymc_is.proposals.elliptical import StudentT
from pymc_is.proposals.flow import Flow, Layout
from pymc_is.proposals.product import Priors
from pymc_is.target.chart import Chart
from pymc_is.target.density import Target
from pymc_is.target.structure import gaussian_latents, vector_latents

_MOST_MODES = 32
_LARGEST_SEARCH = 600  # coordinates; a Newton step costs their cube
_LARGEST_ROAMING = 200  # coordinates; beyond, neither many starts nor particles are any help


#: Up to this many coordinates a flow is quick to fit, however far it starts from the goal.
_FEW = 12
#: With more, Laplace's Gaussian must be this efficient for refining it to be quicker than
#: annealing.
_PROMISING = 0.05
#: A fit that ends below this efficiency gives way to annealing.
_ACCEPTABLE = 0.3
#: A chart is quicker than annealing if a draw costs at most this work, or this many evaluations.
_CHEAP_CHART, _CHART_EVALUATIONS = 16_000, 5
_MOST_OTHERS = 8  # coordinates outside a chart, which need a search and a flow of their own
_FEW_DISCRETE = 2  # with more, a mixture needs a component for each of too many combinations
_CHEAP_TEMPERING = 1000  # work; tempering takes several hundred thousand evaluations

_CROWDED = (
    "The search kept finding new modes, so some were probably missed. Break the model's "
    "symmetries, for instance by ordering mixture components."
)


@dataclass(frozen=True)
class Declined:
    """Why no fitted density will serve, and the modes that were found on the way."""

    reason: str
    modes: np.ndarray
    problems: tuple[str, ...] = ()


def adapt(
    target: Target, goal: Goal, starts: np.ndarray, rng: np.random.Generator
) -> Adapted | Declined:
    return _Search(target, goal, starts, rng).run()


def adapt_from_draws(
    target: Target, goal: Goal, z: np.ndarray, rng: np.random.Generator
) -> Adapted | Declined:
    """Start from draws that resemble the goal, and also search, in case they missed a mode."""
    search = _Search(target, goal, z[:, rng.integers(z.shape[-1], size=4)], rng)
    thinned = z[:, :: max(z.shape[-1] // 4096, 1)]
    give_up = 0.003 if goal.dim <= _FEW else _PROMISING
    for fit in fits_to(goal, thinned, rng, rounds=4, give_up=give_up):
        search.offer(Adapted(fit, goal, "fitted to the given draws"))
    return search.run()


def laplace(
    target: Target, goal: Goal, starts: np.ndarray, rng: np.random.Generator
) -> tuple[Proposal, tuple[str, ...]]:
    """Laplace's approximation at the heaviest mode, with a heavy-tailed guard, and the doubts."""
    if goal.discrete.any():
        raise ValueError("proposal='laplace' needs continuous variables. Use proposal='auto'.")
    search = _Search(target, goal, starts, rng)
    modes = search.modes(goal, slice(None))
    if not modes:
        raise no_mass(target, starts)
    search.check_ridge(modes[0])
    return _at_modes(modes).proposal(goal, Safety(guard=1 / 8)), search.doubts()


def _at_modes(modes: list[Mode]) -> Blend:
    masses = np.array([mode.log_mass for mode in modes])
    shares = np.maximum(np.exp(masses - masses.max()), 0.1)
    parts = (Part(Flow.gaussian(mode.centre, mode.factor)) for mode in modes)
    return Blend(tuple(parts), shares / shares.sum())


def no_mass(target: Target, starts: np.ndarray) -> NoMass:
    if (target.logp(starts[:, :1]) == np.inf).any():
        return NoMass(target.infinite_density(starts[:, 0]))
    culprit = target.culprit(starts[:, 0], lambda term: ~np.isfinite(term))
    return NoMass(
        f"All weights are zero: the log density of {culprit} is -inf or NaN wherever it was "
        "tried. Check the model and its data with model.debug(), or pass initvals."
    )


@dataclass
class _Search:
    target: Target
    goal: Goal
    starts: np.ndarray
    rng: np.random.Generator
    best: Adapted | None = None
    endless: list[str] = field(default_factory=list)
    postponed: Blend | None = None
    #: The log mass of the heaviest mode in a search that kept finding new ones.
    crowded: float = -np.inf
    struggled: bool = False
    peaks: list[Mode] = field(default_factory=list)
    rough: float | None = None

    def offer(self, candidate: Adapted) -> None:
        rival = None if self.best is None else self.best.fit
        if candidate.fit.efficiency > 0 and candidate.fit.beats(rival):
            self.best = candidate

    def _below(self, efficiency: float) -> bool:
        return self.best is None or (
            self.best.fit.efficiency < efficiency and not (self.goal.budget.spent or self.endless)
        )

    def run(self) -> Adapted | Declined:
        routes: list[tuple[float, Callable[[], None]]] = [
            (np.inf, self._from_modes),
            (0.85, self._by_enumeration),
            (0.85, lambda: self._given_the_rest(vector_latents(self.target))),
            (0.7, lambda: self._given_the_rest(gaussian_latents(self.target))),
            (0.7, self._from_postponed),
            (0.3, self._by_tempering),
            (0.5, self._by_splitting),
        ]
        for enough, route in routes:
            if self._below(enough):
                self.struggled = enough <= 0.5
                route()
        if self.best is None:
            return self._declined()
        if not self.endless:
            self._check_propriety(self.best)
        fit = self.best.fit
        # Moves cannot pass between modes, so there a poor fit is better than annealing.
        least = 0.02 if len(self.peaks) > 1 or self.goal.dim <= _FEW else _ACCEPTABLE
        if fit.efficiency < least and not self.endless:
            return self._declined()
        doubtful = fit.efficiency < (0.7 if len(fit.blend.parts) == 1 else 0.9) or self.struggled
        if doubtful and fit.misfit > 0.005 and not self.endless:
            fit, leak = audited(self.best.goal, fit, self.rng)
            if leak >= LEAK_LIMIT:
                return self._declined(f"Markov chains found {leak:.1%} of the mass beyond a fit")
            if fit is not self.best.fit:
                self.best = replace(
                    self.best, fit=fit, route=f"{self.best.route}, refitted to chains"
                )
        return replace(self.best, problems=self.doubts())

    def doubts(self) -> tuple[str, ...]:
        """What the search has learnt against the goal, whichever proposal is used in the end."""
        mass = -np.inf if self.best is None else self.best.fit.pilot.weights.log_mean
        return (*self.endless, *[_CROWDED] * bool(self.crowded > mass - 12))

    def _declined(self, reason: str = "") -> Declined:
        efficiency = self.rough if self.best is None else self.best.fit.efficiency
        if efficiency is not None:
            reason = reason or f"a fitted density's pilot was only {efficiency:.1%} effective"
        modes = np.array([mode.centre for mode in self.peaks]).reshape(-1, self.goal.dim).T
        reason = reason or f"no density is quick to fit to these {self.goal.dim} coordinates"
        return Declined(reason, modes, self.doubts())

    def modes(self, goal: Goal, coordinates: np.ndarray | slice) -> list[Mode]:
        def scattered(n: int) -> np.ndarray:
            return Priors.of(self.target).scattered(n, self.rng)[coordinates]

        cost = iteration_cost(goal)
        count = int(np.clip(min(3e7 / (goal.work + 4 * goal.dim**2), 5e3) / cost, 3, 32))
        if goal.dim <= _LARGEST_ROAMING:
            count = max(count, min(16, int(goal.budget.left / (100 * cost))))
        modes = find_modes(goal, np.hstack([self.starts[coordinates], scattered(count)]))
        # A mode that few starts reached suggests others that none did.
        for _ in range(3):
            lonely = len(modes) > 1 and min(mode.hits for mode in modes) < 4
            if goal.budget.spent or (modes and (not lonely or goal.dim > _LARGEST_ROAMING)):
                break
            modes = distinct(goal, modes + find_modes(goal, scattered(4 * count)))
        masses = np.array([mode.log_mass for mode in modes])
        lone = [m for m in modes if m.hits == 1 and m.converged and m.log_mass > masses.max() - 3]
        if len(modes) > _MOST_MODES or (len(lone) > 1 and len(modes) > 2):
            self.crowded = max(self.crowded, masses.max() + goal.dim / 2 * np.log(2 * np.pi))
        return modes[:_MOST_MODES]

    def _from_modes(self) -> None:
        goal = self.goal
        affordable = iteration_cost(goal) * 30 < goal.budget.left and goal.dim <= _LARGEST_SEARCH
        if goal.discrete.any() or not affordable or (goal.dim > _FEW and not self._is_promising()):
            return
        self.peaks = modes = self.modes(goal, slice(None))
        if modes:
            self.check_ridge(modes[0])
            blend = _at_modes(modes)
            fit = self._refined(blend, give_up=_PROMISING)
            # A poor start is often a funnel's neck, for which the next routes are far quicker.
            least = 0 if modes[0].converged else 0.01
            if fit.blend is blend and least < fit.efficiency < _PROMISING and goal.dim <= _FEW:
                self.postponed = blend

    def _is_promising(self) -> bool:
        """Judge from one start and a small pilot, before many starts are paid for."""
        modes = find_modes(self.goal, self.starts[:, :1], iterations=30)
        if not modes:
            return False
        self.rough = Fit.tried(self.goal, _at_modes(modes), 256, self.rng).efficiency
        return self.rough > _PROMISING

    def _from_postponed(self) -> None:
        if self.postponed is not None:
            self._refined(self.postponed, give_up=0.0)

    def _refined(self, blend: Blend, give_up: float) -> Fit:
        fit = refine(self.goal, blend, self.rng, rounds=10, give_up=give_up)
        self.offer(Adapted(fit, self.goal, "Laplace, then a fitted flow"))
        return fit

    def _by_enumeration(self) -> None:
        space, tabled = self.target.space, self.goal.tabled
        if tabled.any():
            points = np.hstack([self.starts, Priors.of(self.target).scattered(256, self.rng)])
            names = [name for name, v in space.variables.items() if tabled[v.span].any()]
            self._given_the_rest(enumeration_of(self.goal, points, names, self.rng))

    def _given_the_rest(self, chart: Chart | None) -> None:
        if chart is None or (chart.n_others == 0 and self.best is not None):
            return
        cheap = chart.work <= max(_CHEAP_CHART, _CHART_EVALUATIONS * self.goal.work)
        if not cheap or chart.n_others > _MOST_OTHERS:
            return
        if not (chart.exact or self.best is None or self.best.chart is None or self._below(0.3)):
            return  # a second, rougher chart seldom repays its cost
        others, rng, modes = ~chart.mask, self.rng, []
        blend = Blend((Part(None),), np.ones(1))
        if chart.n_others:
            marginal = self.goal.on_chart(chart, marginal=True)
            if marginal.discrete.any():
                z = temper(marginal, self._wide_start(others), rng)
                if z is None:
                    return
                blend = cluster(marginal, z, np.ones(z.shape[-1]), rng)
            elif modes := self.modes(marginal, others):
                chart, blend = chart.started_at(modes[0].centre), _at_modes(modes)
            else:
                return
            blend = refine(self.goal.on_chart(chart, marginal=True), blend, rng).blend
        joint = self.goal.on_chart(chart)
        parts = tuple(replace(p, flow=_with_noise(p.flow, chart.size)) for p in blend.parts)
        blend = replace(blend, parts=parts)
        fit = Fit.tried(joint, blend, 1024, rng)
        if not chart.exact and fit.misfit > 0.05:
            better = refine(joint, blend, rng, rounds=1 if fit.efficiency > 0.6 else 4)
            fit = better if better.beats(fit) else fit
        self.offer(Adapted(fit, joint, chart.description, chart))

    def _by_splitting(self) -> None:
        """Cover with several parts what one cannot: a ring, or a shoulder that is no mode."""
        best = self.best
        if best is not None and best.fit.efficiency > 0.02 and best.goal.dim <= _FEW:
            pilot = Fit.tried(best.goal, best.fit.blend, 8192, self.rng).pilot.tempered(512)
            blend = cluster(best.goal, pilot.z, pilot.weights.relative, self.rng)
            fit = refine(best.goal, blend, self.rng, rounds=6)
            self.offer(replace(best, fit=fit, route=f"{best.route}, split by EM"))

    def _by_tempering(self) -> None:
        if (
            self.goal.dim > _FEW
            or self.goal.work > _CHEAP_TEMPERING
            or self.goal.discrete.sum() > _FEW_DISCRETE
        ):
            return
        z = temper(self.goal, self._wide_start(), self.rng)
        for fit in [] if z is None else fits_to(self.goal, z, self.rng):
            self.offer(Adapted(fit, self.goal, "tempering, then a fitted flow"))

    def _wide_start(self, coordinates: np.ndarray | None = None) -> Proposal:
        """The prior where there is one, else a heavy-tailed spread over the search's starts."""
        priors, goal = Priors.of(self.target), self.goal
        if coordinates is None and priors.drawable:
            return priors.whole
        keep = np.ones(goal.dim, bool) if coordinates is None else coordinates
        z = priors.scattered(512, self.rng)[keep & ~goal.tabled]
        low, centre, high = np.quantile(z, [0.15, 0.5, 0.85], axis=1)
        rest = StudentT(centre, np.diag(np.maximum((high - low) / 2, 0.5)), 4.0) if len(z) else None
        return joined(goal.tabled[keep], goal.support if goal.tabled[keep].any() else None, rest)

    def check_ridge(self, mode: Mode) -> None:
        self.endless = endless_direction(self.target, self.goal, None, mode.centre, mode.factor)

    def _check_propriety(self, best: Adapted) -> None:
        pilot, flow = best.fit.pilot, best.fit.blend.parts[0].flow
        if flow is not None:
            factor = np.zeros((best.goal.dim, len(flow.centre)))
            factor[~best.goal.tabled] = flow.factor
            centre = pilot.z[:, pilot.logp.argmax()]
            self.endless = endless_direction(self.target, best.goal, best.chart, centre, factor)


def _with_noise(flow: Flow | None, size: int) -> Flow:
    """`flow`, followed by `size` independent standard normals."""
    if flow is None:
        return Flow.gaussian(np.zeros(size), np.eye(size))
    old, dim = flow.layout, flow.layout.dim + size
    factor = np.eye(dim)
    factor[: old.dim, : old.dim] = flow.factor
    layout = Layout(dim, old.linear, old.curved, old.crossed, old.shaped)
    wider = Flow.gaussian(np.pad(flow.centre, (0, size)), factor, layout)
    wider.coefficients[:, : old.dim, : len(old.terms)] = flow.coefficients
    return replace(wider, shape_parameters=flow.shape_parameters)
