"""The stage that draws many latents from one sparse Gaussian, given a fit to their scales."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.adaptation import laplace
from pymc_is.adaptation.candidates import Candidate, Fitted
from pymc_is.adaptation.mixtures import FlowMixture
from pymc_is.adaptation.objective import Budget, Objective
from pymc_is.adaptation.pmc import pmc
from pymc_is.adaptation.profiles import profiled_outwards
from pymc_is.checks import propriety
from pymc_is.doubts import Doubts, Kind
from pymc_is.engine import LANES, NoGradient
from pymc_is.fields.drawing import Conditional, common, mirrored
from pymc_is.fields.gaussian import Field
from pymc_is.fields.rivals import Rival, rival
from pymc_is.fields.summits import Marginal, Summit
from pymc_is.proposals.base import log_sum
from pymc_is.proposals.priors import Priors
from pymc_is.runtime.fallbacks import OverBudget
from pymc_is.samplers.base import Sampler
from pymc_is.samplers.fields import FieldSampler
from pymc_is.search.findings import FAIR
from pymc_is.search.stages import Search
from pymc_is.search.task import Task
from pymc_is.structure.roles import Structure
from pymc_is.targets.density import Target, per_target

#: Products of latents seldom have one mode, so they are tried only up to this work for a Gaussian.
_CHEAP_TO_TRY = 2e6
_PRIOR_DRAWS = 32  # whose least and greatest of each scale are where other summits are sought from
_MOST_CLIMBS = 8  # of those: with many scales, each draw is far out in several
_FARTHEST_START = 6.0  # from the first summit: a vague prior's draws would overflow
_PILOT = 16  # points of the scales, each with a lane's draws: enough to tell these variances apart
#: Variances of the log weights given the scales. Above the first two, their tail is long enough for
#: two kicks and for four. Above the last, under a tenth of the draws would count.
_WORTH_TWO, _WORTH_FOUR, _MOST_VARIANCE = 0.08, 0.025, 2.3
#: From this work of a draw, its weight is a product of so many factors that its tail is no longer
#: than a lognormal's. Two kicks then serve up to this variance.
_VAST, _WORTH_FOUR_IF_VAST = 2e5, 0.8
#: Above this variance a mean weight says little, and the mass may be higher by half of it. That
#: matters within this fall from the summit. Past the last figure, it only shows a wall.
_BLIND, _MATTERS, _WALL = 8.0, 5.0, 100.0
_LOOK, _CLOSE_ENOUGH = 64, 0.25  # points that judge a fit to the scales, and a misfit that serves
_EVALUATIONS, _ROUNDS = 2000, 3  # of the scales' marginal, and of refits: each point is a factor
_SIGHTINGS = 1024  # draws among which both modes must show
#: Distances at which a log scale's plateau shows. Much further, the factor loses its digits.
_FAR_OUT = np.array([4.0, 5.0, 6.5])
_LOST = Kind.MISSED_MASS.doubt(
    "The latent field has a second mode, as where a walk may follow an outlier or pass it by, and "
    "the draws hold only one of the two. Check the data there, or use a likelihood with one mode."
)


@per_target
def field_of(target: Target) -> Field | None:
    """None unless the Hessian can be read from the graph, and is cheap to factor."""
    structure = Structure.of(target)
    with suppress(NoGradient, OverBudget):
        field = Field(target, ~structure.mask(structure.hyperparameters))
        return None if structure.is_bilinear and field.work > _CHEAP_TO_TRY else field
    return None


def on_field(search: Search) -> Sampler | None:
    task, field = search.task, field_of(search.task.target)
    assert field is not None
    task.show(description="Fitting latents")
    logp, rng = task.runner.counted(task.target.logp), np.random.default_rng(task.rng.spawn(1)[0])
    logs, spread = task.target.space.transformed[~field.mask], partial(task.runner.map, wide=False)
    summits, rivals = _modes(task, Marginal(field, logp, logs, spread), rng)
    conditional = None if rivals or not summits else _conditional(field, logp, summits, rng)
    if conditional and (sampler := _fitted(task, conditional, rng)):
        return sampler
    search.rivals, seen = rivals, [(x.scales, x.mode) for x in summits]
    if (seen := seen + [(x.summit.scales, x.mode) for x in rivals])[1:]:
        modes = field.to_flat(*map(np.column_stack, zip(*seen, strict=True)))[0]
        search.task = task.also_from(list(modes.T))
    return None


def lost_rivals(search: Search, sampler: Sampler) -> Doubts:
    """The doubt about a later stage's sampler that has only one of two modes of the field."""
    if not search.rivals or (field := field_of(search.task.target)) is None:
        return ()
    pilot = sampler.pilot(search.task.runner, _SIGHTINGS, search.task.rng.spawn(1)[0])
    latents = field.latents_of(pilot.z[:, pilot.weights.relative > 0])
    return (_LOST,) * any(len(np.unique(x.is_nearer(latents))) < 2 for x in search.rivals)


def _modes(
    task: Task, marginal: Marginal, rng: np.random.Generator
) -> tuple[list[Summit], list[Rival]]:
    """The summits, and the scales and latents of any other mode at them."""
    field, prior = marginal.field, Priors.of(task.target).scattered(_PRIOR_DRAWS, rng)
    given, drawn = task.starts[~field.mask], prior[~field.mask]
    starts = field.latents_of(np.hstack([task.starts, prior[:, :2]]))

    def rivals(summits: list[Summit]) -> list[Rival]:
        tried = [] if field.is_exact else summits
        return list(filter(None, (rival(field, marginal.logp, x, starts, rng) for x in tried)))

    first = marginal.summits(given[:, :1], starts[:, 0], [])
    if (found := rivals(first)) or not (first and len(given)):
        return first, found
    centre = first[0].scales[:, None]
    away = drawn[:, np.union1d(drawn.argmin(axis=1), drawn.argmax(axis=1))[:_MOST_CLIMBS]] - centre
    others = np.hstack([centre + away.clip(-_FARTHEST_START, _FARTHEST_START), given[:, 1:]])
    summits = marginal.summits(others, first[0].mode, first)
    return summits, rivals([x for x in summits if x is not first[0]])


def _conditional(
    field: Field, logp: BatchFunction, summits: list[Summit], rng: np.random.Generator
) -> Conditional | None:
    """With kicks if they pay. None if the weights are too uneven even so."""
    conditional = Conditional.fitted(field, logp, summits, rng)
    if field.is_exact:
        return conditional
    noise = rng.standard_normal((len(summits[0].scales), _PILOT))
    scales = np.hstack([x.scales[:, None] + x.factor @ noise for x in summits])
    middle = _WORTH_FOUR_IF_VAST if field.draw_work > _VAST else _WORTH_FOUR
    for kicks, most in ((0, _WORTH_TWO), (2, middle), (4, _MOST_VARIANCE)):
        conditional = replace(conditional, kicks=kicks)
        z, logq = conditional.drawn(scales, LANES, mirrored(field.size, 1, rng))
        with np.errstate(invalid="ignore"):
            variances = (logp(z) - logq).reshape(len(summits), _PILOT, LANES).var(axis=-1, ddof=1)
        if variances.mean(axis=1).max() < most:
            return conditional
    return None


class _MeanWeight:
    """The scales' log marginal, from a few draws of the latents. Laplace's can be an sd off."""

    def __init__(self, task: Task, conditional: Conditional, rng: np.random.Generator) -> None:
        self._runner, self._conditional, self._top, self._unseen = (
            task.runner,
            conditional,
            *[-np.inf] * 2,
        )
        self._noise = common(conditional.field.size, LANES, rng)

    def __call__(self, scales: np.ndarray) -> np.ndarray:
        size = self._conditional.field.batch
        parts = np.split(scales, range(size, scales.shape[-1], size), axis=1)
        logs = np.hstack(list(self._runner.map(self._log_weights, parts, wide=False)))
        with np.errstate(invalid="ignore"):
            masses, variances = log_sum(logs), logs.var(axis=0)
        blind = (variances > _BLIND) & (variances < _WALL)
        self._top = np.fmax.reduce(masses, initial=self._top)
        self._unseen = np.fmax.reduce((masses + variances / 2)[blind], initial=self._unseen)
        return masses

    def _log_weights(self, scales: np.ndarray) -> np.ndarray:
        z, logq = self._conditional.drawn(scales, LANES, self._noise)
        return np.fmax(self._conditional.logp(z) - logq, -np.inf).reshape(-1, LANES).T

    @property
    def may_hide_mass(self) -> bool:
        """Whether it fell off somewhere only because the Gaussian fails there."""
        return self._unseen > self._top - _MATTERS


def _fitted(task: Task, conditional: Conditional, rng: np.random.Generator) -> Sampler | None:
    field, structure, tops = conditional.field, Structure.of(task.target), conditional.summits
    names = [name for name in structure.continuous if name not in structure.hyperparameters]
    words = (
        f"auto: {', '.join(names)} by a sparse Gaussian{' with kicks' * bool(conditional.kicks)}"
    )
    if not len(own := np.flatnonzero(~field.mask)):
        return FieldSampler(None, conditional, description=words)
    density = _MeanWeight(task, conditional, rng)
    whole = Objective.of(task.target, density, with_gradient=False)
    plain = objective = replace(whole.of_coordinates(own), budget=Budget(_EVALUATIONS))
    start = laplace.at_modes([laplace.Mode(x.scales, x.factor, x.log_mass, True, 1) for x in tops])
    reparam = None
    if not tops[1:] and (gaussian := start.parts[0].flow):
        reparam, flow = profiled_outwards(objective, gaussian)
        objective, start = objective.reparametrized(reparam), FlowMixture.of(flow)
    if (fit := Candidate.tried(objective, start, _LOOK, rng)).misfit > _CLOSE_ENOUGH:
        fit = pmc(objective, start, rng, _ROUNDS)
    if fit.efficiency < FAIR or density.may_hide_mass:
        return None
    along = partial(
        propriety.along_axes, task.target, plain.logp, tops[0].scales, tops[0].factor, own
    )
    doubts = along() or along(_FAR_OUT)
    fitted = Fitted(fit, objective, "", reparam)
    return FieldSampler(fitted, conditional, description=f"{words} given the rest", problems=doubts)
