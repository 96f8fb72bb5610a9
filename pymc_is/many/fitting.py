"""Fit a block of data sets by the cheap routes, or one set by the whole search.

Each function takes the caller's target first, so that it can run on an executor's worker too.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from pymc_is.checks import propriety
from pymc_is.checks.normalization import normalization_of
from pymc_is.checks.rounding import rounding_problems
from pymc_is.importance.stored_draws import Drawing
from pymc_is.many.proposals import efficiency
from pymc_is.many.routes import Block, Drawn
from pymc_is.many.sets import copied, holding
from pymc_is.many.stacked import Stacked
from pymc_is.options import Settings
from pymc_is.parallel.runner import Runner
from pymc_is.proposals.priors import Priors
from pymc_is.results.building import Contents
from pymc_is.results.record import Record, WeightedDraws
from pymc_is.runtime.fallbacks import optional
from pymc_is.runtime.progress import silent
from pymc_is.search.policy import automatic
from pymc_is.search.task import Task
from pymc_is.targets.cache import target_of
from pymc_is.targets.density import Target
from pymc_is.targets.space import Values

_SCATTERED = 256  # draws of the prior, from which each set takes its starts
_LEAST_EFFICIENCY = 0.4  # of a cheap route's draws; below it the whole search will do better
#: A set is tried again if a mean's ESS is below this share of the draws, or if one draw has this
#: share of the root of its squared terms. So many elements are judged: a Deterministic may be long.
_AMPLE, _LARGEST_TERM, _MOST_JUDGED = 0.2, 0.3, 64
_BUILDING = threading.RLock()  # graphs are built by one thread at a time

Route = Callable[[Block, np.ndarray], Drawn | None]


@dataclass(frozen=True, eq=False)
class Family:
    """Sets that share one compiled density: its longest `data`, with those that vary and those
    that are `ragged`. `key` tells it from any other."""

    key: str
    data: Values
    varying: tuple[str, ...]
    ragged: tuple[str, ...]
    kept: tuple[str, ...]

    def stacked(self, target: Target) -> Stacked:
        def build() -> Stacked:
            base = Target(holding(copied(target.model), self.data))
            return Stacked(base, self.varying, self.ragged, self.kept)

        with _BUILDING:
            return target.keep((Family, self.key), build)


def together(
    target: Target,
    _cores: int,
    family: Family,
    sets: Sequence[Values],
    routes: Sequence[Route],
    settings: Settings,
    seed: np.random.SeedSequence,
    again: bool = True,
) -> list[WeightedDraws | None]:
    """A result for each set that some route serves, and that passes a single fit's checks.

    Where a result is poor, its route is tried `again` with more care, and then the next.
    """
    stacked, rng = family.stacked(target), np.random.default_rng(seed)
    with _BUILDING:
        scattered, record = stacked.base.keep(together, lambda: _prepared(stacked.base))
    data = np.column_stack([stacked.column(x) for x in sets])
    found: list[WeightedDraws | None] = [None] * len(sets)
    worth = np.zeros(len(sets))
    for route, careful in product(routes, (False, True)[: 1 + again]):
        block, left = Block(stacked, data, scattered, settings, rng, careful), worth < 1
        with optional("fitting sets together"), np.errstate(all="ignore"):
            if left.any() and (drawn := route(block, np.flatnonzero(left))):
                for number, (result, own) in zip(
                    drawn.sets, _weighed(block, drawn, record), strict=True
                ):
                    if result and own > worth[number]:
                        found[number], worth[number] = result, own
    return found


def _prepared(base: Target) -> tuple[np.ndarray, Record]:
    scattered = Priors.of(base).scattered(_SCATTERED, np.random.default_rng(0))
    scattered[:, 0] = base.space.initial_point
    return scattered, Record.of(base, "qmc", "", ())


def _weighed(block: Block, drawn: Drawn, record: Record) -> list[tuple[Any, float]]:
    """Each set's result, or None if a check fails; and its `_worth`."""
    stacked, settings, count = block.stacked, block.settings, len(drawn.sets)
    z, sets = drawn.z.reshape(len(drawn.z), -1), drawn.sets.repeat(drawn.z.shape[-1])
    lp = stacked.logp(z, block.data, sets).reshape(count, -1)
    logp, logq = lp + normalization_of(stacked.base).log_constant, drawn.logq
    values, jacobian = stacked.values(z, block.data, sets, block.rng)
    jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0).reshape(count, -1)
    logs = np.where(logp == -np.inf, -np.inf, logp - logq)
    stats = {"log_weight": logs, "log_target": logp - jacobian, "log_proposal": logq - jacobian}
    tops = drawn.z[:, np.arange(count), np.fmax(lp, -np.inf).argmax(axis=1)]
    roundings = stacked.each(stacked.target.rounding, tops, block.data, drawn.sets)
    shape = settings.chains, settings.draws
    chain, draw = np.indices(shape, np.int32)
    labels = draw // block.grain(drawn.repeats) * settings.chains + chain
    shared = {"particle": (chain * shape[1] + draw) // drawn.repeats} if drawn.repeats > 1 else {}
    record = replace(record, proposal=f"together: {drawn.description}", n_draws=labels.size)
    by_set = {
        k: np.moveaxis(x.reshape(*x.shape[:-1], count, *shape), (-3, -2, -1), (0, 1, 2))
        for k, x in values.items()
    }
    found: list[WeightedDraws | None] = []
    for i, even in enumerate(efficiency(np.fmax(logs, -np.inf)) > _LEAST_EFFICIENCY):
        own = {name: x[i].reshape(shape) for name, x in (stats | {"lp": lp}).items()} | shared
        rounded = replace(record, rounding=float(roundings[i]))
        result = WeightedDraws({name: x[i] for name, x in by_set.items()}, own, labels, rounded)
        doubts = not even or result.problems or rounding_problems(roundings[i])
        found.append(None if doubts or _is_improper(block, drawn, i, tops[:, i]) else result)
    return list(zip(found, _worth(values, logs, labels.ravel()), strict=True))


def _worth(values: Values, logs: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """From 1, every mean of a set has an ample ESS, and rests on no single draw."""
    w = np.nan_to_num(special.softmax(np.fmax(logs, -np.inf), axis=1))
    x = np.vstack([x.reshape(-1, *w.shape) for x in values.values()])[:_MOST_JUDGED]
    gaps = (x := np.where(w > 0, x, 0.0)) - np.einsum("ksn,sn->ks", x, w)[..., None]
    terms, starts = gaps * w, np.flatnonzero(np.diff(labels, prepend=-1))
    ess = (terms * gaps).sum(-1) / np.square(np.add.reduceat(terms, starts, -1)).sum(-1)
    spread = np.sqrt(np.square(terms).sum(-1)) / np.abs(terms).max(-1)
    both = np.minimum(ess / (_AMPLE * w.shape[1]), spread * _LARGEST_TERM)
    return np.nan_to_num(both, nan=1.0).min(axis=0) + 1e-9


def _is_improper(block: Block, drawn: Drawn, i: int, top: np.ndarray) -> bool:
    base = block.stacked.base
    if not (base.model.potentials or normalization_of(base).improper):
        return False

    def logp(z: np.ndarray) -> np.ndarray:
        return block.logp(z, drawn.sets[[i] * z.shape[-1]])

    return bool(propriety.among_draws(base, logp, top, np.nan_to_num(drawn.z[:, i])))


def alone(
    target: Target,
    cores: int,
    data: Values,
    kept: tuple[str, ...],
    settings: Settings,
    seed: np.random.SeedSequence,
) -> WeightedDraws | str:
    """What `sample` gives for this set, or else its error in words."""
    rng = np.random.default_rng(seed.spawn(1)[0])
    try:
        with _BUILDING:
            own = target_of(holding(_private(target), data))
        contents = Contents(own, kept, {})
        with Runner(own, cores) as runner:
            task = Task(runner, own.space.starts(None), rng)
            drawing = Drawing(runner, contents, seed, rng, silent)
            result, finished = drawing.run(task, automatic(task), settings)
            result = contents.completed(result, runner, rng)
    except (ValueError, TypeError, IndexError, AssertionError, ArithmeticError) as error:
        return str(error).partition("\n")[0]
    if not finished:
        raise KeyboardInterrupt
    return result


def _private(target: Target) -> pm.Model:
    """One for each thread, since a fit reads its data until it ends."""
    return target.keep((_private, threading.get_ident()), lambda: copied(target.model))
