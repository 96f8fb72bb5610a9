"""A search's state, a row of its table, and the loop that runs the rows."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pymc_is.adaptation.candidates import Fitted
from pymc_is.adaptation.objective import Budget, Objective, Pilot
from pymc_is.annealing.warmup import Warm
from pymc_is.fields.rivals import Rival
from pymc_is.runtime.fallbacks import optional
from pymc_is.samplers.base import Sampler
from pymc_is.search.findings import Findings
from pymc_is.search.task import Task


@dataclass
class Search:
    """What the stages have learnt. Each reads it, and hands on more by writing to it."""

    task: Task
    found: Findings = field(default_factory=Findings)
    #: Draws that the user gave, and a fit that was led to what the Potentials allow.
    given: np.ndarray | None = None
    walled: Fitted | None = None
    #: Whether a grid over a field's scales has made the other fits needless.
    has_grid: bool = False
    #: Once a sparse field is given up: its second modes, which the next stage must not lose.
    rivals: list[Rival] | None = None
    #: Why no density serves, whether one `may_fit` all the same, and the warmed-up chains.
    reason: str = ""
    may_fit: bool = False
    warm: Warm | None = None
    #: For an integrand: draws of the target itself.
    bulk: Pilot | None = None

    @cached_property
    def objective(self) -> Objective:
        """The fits share it, and its allowance of evaluations. They end when that is spent."""
        return self.task.objective()

    @property
    def from_modes(self) -> Task:
        """With every mode that was found among the starts, so that no later stage loses one."""
        return self.task.also_from(self.found.centres)

    @property
    def standing(self) -> str:
        fit = f"the best fit is {self.found.efficiency:.0%} efficient"
        return self.reason or (fit if self.found.best else "there is no fit yet")


#: Gives the reason to skip a stage, if there is one.
Condition = Callable[[Search], str | None]


@dataclass(frozen=True)
class Stage:
    """`run` returns a sampler, which ends the search, or else None.

    A stage with a `budget` is a short cut: if it meets an error, or makes more evaluations than so
    many of the target's allowances, the next takes over. One without must run to its own end.
    """

    name: str
    run: Callable[[Search], Sampler | None]
    when: Sequence[Condition] = ()
    budget: float | None = None


Table = Sequence[Stage]


def first_of(table: Table, search: Search) -> Sampler | None:
    """Run the stages in turn, until one gives a sampler."""
    for stage in table:
        task = search.task
        budget = (stage.budget or np.inf) * task.effort * Budget.for_work(task.target.work).left
        with (
            optional(stage.name) if stage.budget else nullcontext(),
            task.runner.ledger.entry(stage.name, search.standing, budget) as entry,
        ):
            if reason := next(filter(None, (condition(search) for condition in stage.when)), None):
                entry.ran, entry.why = False, reason
            elif sampler := stage.run(search):
                entry.outcome = "it gave the sampler"
                return sampler
            else:
                entry.outcome = "no better fit" if search.standing == entry.why else search.standing
    return None


def sampler_from(table: Table, search: Search) -> Sampler:
    """For a table whose last stage always gives one."""
    sampler = first_of(table, search)
    assert sampler is not None
    return sampler


def fitting(method: Callable[[Task, Objective], Findings]) -> Callable[[Search], None]:
    """A stage's `run`, from a way to fit a density."""

    def run(search: Search) -> None:
        search.found += method(search.from_modes, search.objective)

    return run
