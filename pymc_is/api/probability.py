"""`probability`: the mass of an event, however rare, over that of the target."""

from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pymc as pm

from pymc_is import _arguments
from pymc_is.doubts import Doubt, Kind, distinct, without
from pymc_is.estimators.means import Mean
from pymc_is.importance.events import Events
from pymc_is.importance.running_sums import Job, is_ratio
from pymc_is.integrands.integrand import Integrand
from pymc_is.options import MAX_DRAWS, Settings
from pymc_is.parallel.runner import Runner
from pymc_is.results.estimates import combined
from pymc_is.results.reports import Estimate, estimate_of
from pymc_is.search.request import choose
from pymc_is.targets.cache import target_of

#: An event that holds for more of the target is estimated by its complement, since an estimate's
#: error is in proportion to its size.
_LIKELY = 0.75
_RARE = 0.02  # below this share too few states fall in an event, so annealing is aimed at it
_IMMATERIAL = 1e-5  # of an event's probability; doubts about so small a part cannot matter


def probability(
    event: Any,
    draws: int = 32768,
    *,
    proposal: Any = "auto",
    method: str = "auto",
    strata: Any = None,
    allocation: str = "proportional",
    chains: int | None = 4,
    target_ess: int | None = None,
    max_draws: int = MAX_DRAWS,
    search_effort: int = 1,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Any = None,
    initvals: Any = None,
    backend: str | None = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> Estimate:
    """Estimate the probability of `event` under the normalized target, however rare it is.

    `event` is given as `integrate`'s `f` is, and is true or false at each draw. A PyTensor
    comparison such as `x > 8` is best: it shows the search how near each draw came. `proposal`
    aims at the event. A posterior's normalizing constant comes from a second, automatic run.
    A likely event is estimated as one less its complement, if the proposal is left to choose.
    The other arguments are `sample`'s. No draw is stored.

    Examples
    --------
    >>> with pm.Model():
    ...     tail = pmis.probability(pm.Normal("x") > 8, random_seed=1)
    >>> f"{tail.value:.1e}"
    '6.2e-16'
    """
    settings = Settings.checked(
        draws, chains, method, strata, allocation, target_ess, max_draws, proposal, search_effort
    )
    root, target = _arguments.seed_sequence(random_seed), target_of(model, backend)
    parts = [asked := Integrand(target, event, "event", is_event=True)]
    with Job.started(runner := Runner(target, cores, executor), root, initvals, progressbar) as job:
        events, flipped = Events.of(job, settings), False
        if settings.asks_for("auto", "annealed") and settings.strata is None:
            share = events.share_of(parts[0])
            if flipped := share > _LIKELY:
                parts, share = [parts[0].complement()], 1 - share
            if share < _RARE:
                parts = events.branches(parts[0])
        estimate, notes = _probability_of(events, parts, flipped)
        if flipped:
            estimate = _one_less(estimate)
            if estimate.problems and not notes:
                estimate = events.borne_out(asked, estimate)
    if not flipped and estimate.value > 1 - 0.5 / estimate.n_draws:
        mcse = max(estimate.mcse, 1 / estimate.n_draws)  # no draw fell outside, yet the next might
        estimate = replace(estimate, value=min(estimate.value, 1.0), mcse=mcse)
    estimate = replace(estimate, problems=(*parts[0].function.problems, *estimate.problems))
    runner.raise_if_lost(estimate)
    _arguments.warn([*estimate.problems, *notes])
    return estimate


def _probability_of(
    events: Events, parts: list[Integrand], may_be_zero: bool
) -> tuple[Estimate, list[Doubt]]:
    """The probability that one of the disjoint `parts` holds, and the notes on its runs."""
    choices, total = [choose(events.task(part), events.settings) for part in parts], None
    if events.whole is not None and not all(map(is_ratio, choices, parts)):
        total = events.total_mass()
        if total.notes:
            raise KeyboardInterrupt  # the event has no draws yet
    estimates, notes = [], []
    for part, choice in zip(parts, choices, strict=True):
        log_total = 0.0 if total is None or is_ratio(choice, part) else total.log_value

        def ess_of(means: list[Mean], log_total: float = log_total) -> float:
            settled = may_be_zero and means[0].value == 0
            return np.inf if settled else _bernoulli_ess(means[0], log_total)

        sums = events.job.run(choice, part, events.settings, ess_of)
        if sums.notes and len(parts) > 1:
            raise KeyboardInterrupt  # some of the parts are no estimate of the event
        (mean,), notes = sums.means, sums.notes
        normalized = replace(mean, log_unit=mean.log_unit - log_total)
        estimate = estimate_of([normalized], (), sums.problems, sums.strata)
        estimates.append(replace(estimate, ess=_bernoulli_ess(mean, log_total)))
    estimate = _sum_of(estimates)
    if total is not None:
        error = estimate.value * total.means[0].mcse / total.means[0].value
        below = estimate_of(total.means, (), (), {})
        below = replace(below, mcse=error, problems=tuple(total.problems))
        both = combined(estimate.value, estimate, below)
        estimate = replace(estimate, mcse=both.mcse, dof=both.dof, problems=both.problems)
    return estimate, notes


def _sum_of(estimates: list[Estimate]) -> Estimate:
    """The probability of a union, from independent estimates for its disjoint parts."""
    value = sum(estimate.value for estimate in estimates)
    material = [estimate for estimate in estimates if estimate.value > _IMMATERIAL * value]
    if not material:
        return replace(estimates[0], problems=distinct(*(x.problems for x in estimates)))
    both = reduce(partial(combined, value), material)
    # A branch may well be empty. Any other doubt about one that came out as zero stands.
    others = [without(x.problems, Kind.NEVER_HIT) for x in estimates if not x.value > 0]
    ess = value * (1 - value) / both.mcse / both.mcse if len(material) > 1 else both.ess
    return replace(both, value=value, ess=ess, problems=distinct(both.problems, *others))


def _one_less(complement: Estimate) -> Estimate:
    """An event's probability from its complement's.

    A complement that neither the search nor the run has hit is rarer than one draw of the run.
    That says nothing of its own size, but all that is needed of the event's.
    """
    if complement.value == 0:
        n, problems = complement.n_draws, without(complement.problems, Kind.NEVER_HIT)
        return Estimate(1.0, 1 / n, float(n), -1.0, n, problems=problems)
    mcse = float(np.hypot(complement.mcse, np.finfo(float).epsneg))
    return replace(complement, value=max(1 - complement.value, 0.0), mcse=mcse)


def _bernoulli_ess(mean: Mean, log_total: float) -> float:
    """The plain draws from the target that would give this error: p(1 - p) / mcse²."""
    if not mean.value > 0:
        return 0.0
    with np.errstate(over="ignore"):
        odds_against = np.expm1(log_total - mean.log_unit - np.log(mean.value))
    return float(odds_against * (mean.value / mean.mcse) ** 2) if odds_against > 0 else mean.n_draws
