"""A generated model, and the choices that all kinds share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import pymc as pm


@dataclass(frozen=True)
class Case:
    """A model with its exact posterior, or else with the `truth` that was drawn from its prior.

    `leaving_out(row)` is the exact posterior without a row. `change` has new data by name, and the
    matrices that then give the Deterministic `eta` from each variable.
    """

    model: pm.Model
    ingredients: list
    reference: Callable | None = None
    truth: dict | None = None
    leaving_out: Callable | None = None
    change: tuple[dict, dict] | None = None

    @cached_property
    def exact(self):
        return self.reference and self.reference()

    @property
    def description(self):
        return ", ".join(filter(None, self.ingredients))


def pick(rng, *options):
    return options[rng.integers(len(options))]


def unit_of(rng):
    """The unit that some data come in: 1 half the time, and else from 1e-6 to 1e6."""
    return 10.0 ** rng.integers(-6, 7) if rng.random() < 0.5 else 1.0
