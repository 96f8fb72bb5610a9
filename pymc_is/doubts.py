"""Reasons not to trust an estimate. Code reads their kind and scope; only the user reads the text.

Results store the kinds by name, so a kind keeps its name once it is released.
"""

from collections.abc import Iterable
from enum import Enum
from typing import Any, Self


class Scope(Enum):
    """What a doubt bears on."""

    ALL = "every estimate"
    REACH = "every estimate but a plain mean whose f vanishes where the weights are high"
    EVIDENCE = "the normalizing constant"
    QUANTITY = "the one variable or function that was asked about"


class Kind(Enum):
    """What is wrong, with the scope that it has where it is found."""

    IMPROPER = Scope.ALL, "the target has no finite integral"
    UNDEFINED = Scope.ALL, "the log density is NaN at some draws"
    ROUNDING = Scope.ALL, "rounding has spoilt the log density, or the stored draws"
    UNEVEN_WEIGHTS = Scope.ALL, "too few draws carry the weight"
    STOPPED_SHORT = Scope.ALL, "the run ended before it was as precise as was asked"
    MISSED_MASS = Scope.ALL, "a mode or region may have no draws"
    UNWEIGHED_MODES = Scope.ALL, "the modes' shares may be wrong"
    UNCONVERGED = Scope.ALL, "chains or particles have not settled in the target"
    OTHER_MODEL = Scope.ALL, "the draws are not of the model that came with them"
    UNKNOWN = Scope.ALL, "another release stored it, and this one cannot tell its kind"
    UNREACHED = Scope.REACH, "the proposal almost never draws some of the mass"
    UNNORMALIZED = Scope.EVIDENCE, "a prior or likelihood does not integrate to one"
    LOW_EVIDENCE = Scope.EVIDENCE, "the weights left out some of the mass"
    RELATIVE_EVIDENCE = Scope.EVIDENCE, "it is only a ratio to that of a trace's model"
    OWN_EVIDENCE = Scope.EVIDENCE, "it is the model's own, where that ratio was expected"
    NEVER_HIT = Scope.QUANTITY, "it was zero at every draw"
    NOT_FINITE = Scope.QUANTITY, "it is NaN or infinite, or beyond the range of a float"
    FEW_TERMS = Scope.QUANTITY, "its estimate rests on few draws"
    VARIES_BY_MODE = Scope.QUANTITY, "it differs between modes that have no weights"
    AMBIGUOUS = Scope.QUANTITY, "it may not be what the user meant"

    def doubt(self, text: str) -> "Doubt":
        return Doubt(text, self, self.value[0])

    def doubts(self, text: str) -> list["Doubt"]:
        """What a check returns when it fails."""
        return [self.doubt(text)]


class Doubt(str):
    """It is also its own text, which gives the cause and the cure: to users, `problems` are str."""

    kind: Kind
    scope: Scope

    def __new__(cls, text: str, kind: Kind, scope: Scope) -> Self:
        doubt = super().__new__(cls, text)
        doubt.kind, doubt.scope = kind, scope
        return doubt

    def __reduce__(self) -> tuple[Any, ...]:
        return Doubt, (self.text, self.kind, self.scope)

    @property
    def text(self) -> str:
        return str(self)


Doubts = tuple[Doubt, ...]


def within(doubts: Doubts, *scopes: Scope) -> Doubts:
    """Those of these scopes, in the scopes' order."""
    return tuple(x for scope in scopes for x in doubts if x.scope is scope)


def any_of(doubts: Iterable[Doubt], kind: Kind) -> bool:
    return any(x.kind is kind for x in doubts)


def without(doubts: Iterable[Doubt], kind: Kind) -> Doubts:
    return tuple(x for x in doubts if x.kind is not kind)


def widened(doubts: Iterable[Doubt]) -> Doubts:
    """The same doubts about something that every estimate rests on."""
    return tuple(Doubt(x, x.kind, Scope.ALL) for x in doubts)


def distinct(*lists: Iterable[Doubt]) -> Doubts:
    return tuple(dict.fromkeys(x for doubts in lists for x in doubts))
