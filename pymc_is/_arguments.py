"""Checks of arguments that several entry points share, and the package's warning."""

import difflib
import functools
import inspect
import numbers
import sys
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
R = TypeVar("R")

MOST_WARNED = 3  # doubts in one warning: an array's elements may have thousands, all much alike
#: What to do in place of ArviZ's arguments.
_INSTEAD = {"hdi_prob": "Use ci_prob.", "round_to": "Call round on the table."}


class ImportanceWarning(UserWarning):
    """A result is doubtful. The message gives the cause and the cure."""


def with_advice(function: Callable[P, R]) -> Callable[P, R]:
    """Say what to do about a keyword that belongs to ArviZ's function of that name."""
    foreign = _INSTEAD.keys() - inspect.signature(function).parameters.keys()

    @functools.wraps(function)
    def advised(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in sorted(foreign & kwargs.keys()):
            raise TypeError(f"pmis.{function.__name__} takes no {name}. {_INSTEAD[name]}")
        return function(*args, **kwargs)

    return advised


def warn(problems: str | Iterable[str]) -> None:
    """One warning for all the problems, attributed to the caller's own line."""
    if not (message := problems if isinstance(problems, str) else " ".join(problems)):
        return
    package, level, frame = str(Path(__file__).parent), 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ImportanceWarning, stacklevel=level)


def count(value: Any, name: str, least: int = 1) -> int:
    """A whole number, which may be written as 1e4."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not float(value).is_integer() or float(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(float(value))


def probability(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def one_of(value: Any, name: str, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def unknown_name(name: object, known: Iterable[str], where: str) -> ValueError:
    known = list(known)
    nearest = difflib.get_close_matches(str(name), known, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else " Choose one of those."
    return ValueError(f"{where} names {name!r}, which is not among {known[:20]}.{hint}")


def names(given: Any, known: list[str], argument: str) -> list[str]:
    """The names that are given, or all the others if each begins with "~", as in ArviZ."""
    listed = given if isinstance(given, Iterable) and not hasattr(given, "owner") else [given]
    wanted = [str(getattr(x, "name", x)) for x in ([given] if isinstance(given, str) else listed)]
    if wanted and all(name.startswith("~") and name not in known for name in wanted):
        dropped = names([name[1:] for name in wanted], known, argument)
        wanted = [name for name in known if name not in dropped]
    for name in wanted:
        if name not in known:
            raise unknown_name(name, known, argument)
    if not wanted:
        raise ValueError(f"{argument} leaves no variable. Name one of {known[:20]}.")
    return list(dict.fromkeys(wanted))


def var_names(given: Any, known: Iterable[str]) -> list[str]:
    """All, if none is given."""
    return list(known) if given is None else names(given, list(known), "var_names")


def seed_sequence(random_seed: Any) -> np.random.SeedSequence:
    """The root of all randomness in one call. NumPy's global state is never used."""
    if isinstance(random_seed, np.random.Generator):
        random_seed = random_seed.integers(1 << 62, size=2).tolist()
    elif isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(1 << 30, size=4).tolist()
    elif isinstance(random_seed, np.random.SeedSequence):
        random_seed = random_seed.generate_state(4).tolist()
    try:
        return np.random.SeedSequence(random_seed)
    except (TypeError, ValueError):
        raise ValueError(
            "random_seed must be None, a non-negative integer, a sequence of them or a NumPy "
            f"Generator, not {random_seed!r}."
        ) from None
