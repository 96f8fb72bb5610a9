"""The stored form of doubts, and how the attributes of earlier formats become the present ones."""

import json
import re
from collections.abc import Mapping
from itertools import chain, repeat
from typing import Any

from pymc_is.doubts import Doubt, Doubts, Kind, Scope, within

FORMAT_VERSION = 4  # raised with any change to what a result stores, so older releases refuse it
#: The attributes that each format added, with the values that they have in earlier results.
_ADDED: dict[int, dict[str, Any]] = {
    2: {"annealing": "{}", "rounding": 0.0},
    3: dict.fromkeys(["looped", "fallbacks", "integrated", "free"], "[]")
    | dict.fromkeys(["given", "modes"], "{}"),
    4: {"digests": "{}", "stages": "[]"},
}
#: The attribute that holds the texts of each scope.
_TEXTS = {Scope.ALL: "problems", Scope.REACH: "reach_problems", Scope.EVIDENCE: "evidence_problems"}
#: Formats 1 to 3 stored only the texts. These are their words, which no rewording may touch.
_RELEASED_WORDS = {
    Kind.IMPROPER: "^The target appears to be improper",
    Kind.STOPPED_SHORT: "^(Sampling|Annealing) stopped|^Sampling was interrupted",
    Kind.RELATIVE_EVIDENCE: "^An MCMC trace carries no evidence",
    Kind.OWN_EVIDENCE: "^The new model was fitted anew",
    Kind.UNNORMALIZED: "^The (Wishart )?prior of|^The total_size|does not (re)?normalize",
    Kind.LOW_EVIDENCE: "the evidence may be low",
    Kind.UNREACHED: "almost never draws",
    Kind.UNDEFINED: "^The log density was NaN",
    Kind.ROUNDING: "has rounding errors|were rounded when stored",
    Kind.OTHER_MODEL: "^The log densities recorded|^The draws of idata are not",
    Kind.MISSED_MASS: "kept finding|no particle reached|are no draws|misses one|missed some mass"
    "|reach it in only one|annealing cannot start",
    Kind.UNWEIGHED_MODES: "nearly symmetric|were annealed apart|deep valleys|than can be counted",
    Kind.UNCONVERGED: "moves diverged|drifted|particles disagree|^Annealing failed|^The trace has",
    Kind.AMBIGUOUS: "is observed, so|from another model",
}
_RELEASED_POINT_NULL = "none, as the model has no free variable"


def _version(attrs: Mapping[str, Any]) -> int:
    return int(attrs.get("format_version", 0))


def migrated(attrs: Mapping[str, Any]) -> dict[str, Any]:
    if (version := _version(attrs)) > FORMAT_VERSION:
        raise ValueError(
            f"This result has format version {version}, and this pymc_is reads up to "
            f"{FORMAT_VERSION}. Upgrade pymc_is to open it."
        )
    added = {k: x for since, own in _ADDED.items() if version < since for k, x in own.items()}
    if version < 4:
        texts = {name: json.loads(attrs.get(name, "[]")) for name in _TEXTS.values()}
        kinds = {name: [_released_kind(text).name for text in own] for name, own in texts.items()}
        added["problem_kinds"] = json.dumps(kinds)
    return {"predicted": "[]"} | added | dict(attrs)  # which early files of format 4 lack too


def _released_kind(text: str) -> Kind:
    return next((k for k, words in _RELEASED_WORDS.items() if re.search(words, text)), Kind.UNKNOWN)


def is_point_null(attrs: Mapping[str, Any]) -> bool:
    if _version(attrs) < 3:
        return attrs.get("proposal") == _RELEASED_POINT_NULL
    return attrs.get("free") == "[]"


def doubts_to_attrs(doubts: Doubts) -> dict[str, str]:
    lists = {name: within(doubts, scope) for scope, name in _TEXTS.items()}
    kinds = {name: [x.kind.name for x in own] for name, own in lists.items()}
    return {name: json.dumps(x) for name, x in (lists | {"problem_kinds": kinds}).items()}


def doubts_from_attrs(attrs: Mapping[str, Any]) -> Doubts:
    """A text whose kind is missing, or is a later release's, still counts."""
    kinds = json.loads(attrs["problem_kinds"])
    return tuple(
        Doubt(text, Kind.__members__.get(kind, Kind.UNKNOWN), scope)
        for scope, name in _TEXTS.items()
        for text, kind in zip(json.loads(attrs[name]), chain(kinds[name], repeat("")), strict=False)
    )
