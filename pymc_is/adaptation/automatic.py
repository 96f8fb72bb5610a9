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


def adapt(target: Target, goal: Goal, starts: np.ndarray, rng: np.random.Generator) -> Adapted:
    return _Search(target, goal, starts, rng).run()


def adapt_from_draws(
    target: Target, goal: Goal, z: np.ndarray, rng: np.random.Generator
) -> Adapted:
    """Start from draws that resemble the goal, and also search, in case they missed a mode."""
    search = _Search(target, goal, z[:, rng.integers(z.shape[-1], size=4)], rng)
    for fit in fits_to(goal, z[:, :: max(z.shape[-1] // 4096, 1)], rng, rounds=4):
        search.offer(Adapted(fit, goal, "fitted to the given draws"))
    return search.run()


def laplace(target: Target, goal: Goal, starts: np.ndarray, rng: np.random.Generator) -> Proposal:
    """Laplace's approximation at the heaviest mode, with a heavy-tailed guard and no fitting."""
    if goal.discrete.any():
        raise ValueError("proposal='laplace' needs continuous variables. Use proposal='auto'.")
    modes = _Search(target, goal, starts, rng).modes(goal, slice(None))
    if not modes:
        raise _no_mass(target, starts)
    return _at_modes(modes).proposal(goal, Safety(guard=1 / 8))


def _at_modes(modes: list[Mode]) -> Blend:
    masses = np.array([mode.log_mass for mode in modes])
    shares = np.maximum(np.exp(masses - masses.max()), 0.1)
    parts = (Part(Flow.gaussian(mode.centre, mode.factor)) for mode in modes)
    return Blend(tuple(parts), shares / shares.sum())


def _no_mass(target: Target, starts: np.ndarray) -> NoMass:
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
    problems: list[str] = field(default_factory=list)
    endless: list[str] = field(default_factory=list)
    postponed: Blend | None = None
    #: The log mass of the heaviest mode in a search that kept finding new ones.
    crowded: float = -np.inf
    struggled: bool = False

    def offer(self, candidate: Adapted) -> None:
        rival = None if self.best is None else self.best.fit
        if candidate.fit.efficiency > 0 and candidate.fit.beats(rival):
            self.best = candidate

    def _below(self, efficiency: float) -> bool:
        return self.best is None or (
            self.best.fit.efficiency < efficiency and not (self.goal.budget.spent or self.endless)
        )

    def run(self) -> Adapted:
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
            raise _no_mass(self.target, self.starts)
        if not self.endless:
            self._check_propriety(self.best)
        fit = self.best.fit
        doubtful = fit.efficiency < (0.7 if len(fit.blend.parts) == 1 else 0.9) or self.struggled
        if doubtful and fit.efficiency > 0.02 and fit.misfit > 0.005 and not self.endless:
            self.best = self._audit(self.best)
        self.problems[:0] = self.endless
        if self.crowded > self.best.fit.pilot.weights.log_mean - 12:
            self.problems.append(
                "The search kept finding new modes, so some were probably missed. Break the "
                "model's symmetries, for instance by ordering mixture components."
            )
        if self.best.fit.efficiency < 0.02:
            self.problems.append(
                f"Adaptation used up its budget with only {self.best.fit.efficiency:.2%} of the "
                f"pilot draws effective: these {self.goal.dim} coordinates are too many, or too "
                "far from Gaussian, for importance sampling. Use pm.sample, marginalize or "
                "reparametrize the model, or give a proposal."
            )
        return replace(self.best, problems=tuple(dict.fromkeys(self.problems)))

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
        latents = vector_latents(self.target) if goal.dim > 30 else None
        # With many latents in small blocks, conditioning is cheap and the joint mode misleads.
        hierarchy = latents is not None and latents.n_others > 0 and latents.block_size <= 12
        if goal.discrete.any() or hierarchy or not affordable:
            return
        modes = self.modes(goal, slice(None))
        if modes:
            self._check_ridge(modes[0])
            blend = _at_modes(modes)
            fit = self._refined(blend, give_up=0.05)
            # A poor start is often a funnel's neck, for which the next routes are far quicker.
            if fit.blend is blend and (0 if modes[0].converged else 0.01) < fit.efficiency < 0.05:
                self.postponed = blend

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
        if best is not None and best.fit.efficiency > 0.02 and best.goal.dim <= 30:
            pilot = Fit.tried(best.goal, best.fit.blend, 8192, self.rng).pilot.tempered(512)
            blend = cluster(best.goal, pilot.z, pilot.weights.relative, self.rng)
            fit = refine(best.goal, blend, self.rng, rounds=6)
            self.offer(replace(best, fit=fit, route=f"{best.route}, split by EM"))

    def _by_tempering(self) -> None:
        if self.best is not None and self.goal.dim > _LARGEST_ROAMING:
            return
        z = temper(self.goal, self._wide_start(), self.rng)
        for fit in [] if z is None else fits_to(self.goal, z, self.rng):
            self.offer(Adapted(fit, self.goal, "tempering, then a fitted flow"))

    def _audit(self, best: Adapted) -> Adapted:
        fit, leak = audited(best.goal, best.fit, self.rng)
        if leak >= LEAK_LIMIT:
            self.problems.append(
                f"Markov chains found {leak:.2%} of the mass where a fitted proposal almost "
                "never drew, and adaptation could not be sure to cover it within its budget. "
                "The posterior is too curved or too heavy-tailed: reparametrize the model, or use "
                "pm.sample."
            )
        return (
            best
            if fit is best.fit
            else replace(best, fit=fit, route=f"{best.route}, refitted to chains")
        )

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

    def _check_ridge(self, mode: Mode) -> None:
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
