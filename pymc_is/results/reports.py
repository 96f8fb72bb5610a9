"""`Estimate` and `Diagnostics`, with their text and HTML forms."""

import html
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_is import _arguments
from pymc_is.checks.reliability import K_NO_VARIANCE
from pymc_is.doubts import Doubt, Doubts, Kind, distinct
from pymc_is.estimators.means import Mean

_MOST_SHOWN = 12  # elements of an array, so that its text stays a few lines long
#: These classes keep a notebook from reading dollar signs as mathematics.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A Monte Carlo estimate. Scalars are floats, and arrays keep their shape.

    Attributes
    ----------
    value, mcse
        The estimate and its Monte Carlo standard error.
    ess
        The variance of what was averaged, over `mcse` squared.
    pareto_k
        The tail shape of the averaged terms; -1 where they have no tail.
    n_draws
        The draws that were averaged.
    dof
        The degrees of freedom of `mcse`.
    problems
        Why the estimate is not `reliable`, with cures.
    strata
        For stratified draws, each stratum's share of the estimate and of its variance.
    """

    value: Any
    mcse: Any
    ess: Any
    pareto_k: Any
    n_draws: int
    dof: Any = np.inf
    problems: Doubts = ()
    strata: pd.DataFrame | None = None

    @property
    def reliable(self) -> bool:
        return not self.problems

    def ci(self, prob: float = 0.95) -> tuple[Any, Any]:
        """The ends of a Student-t interval that covers the true value with probability `prob`."""
        upper = (1 + _arguments.probability(prob, "prob")) / 2
        half = special.stdtrit(np.minimum(self.dof, 1e9), upper) * self.mcse
        return _unboxed(self.value - half), _unboxed(self.value + half)

    def draws_needed(self, rel_error: float) -> int:
        """The total draws at which `mcse` is `rel_error` of every value, at the 1/√n rate."""
        if not rel_error > 0:
            raise ValueError(f"rel_error must be positive, such as 0.01, not {rel_error!r}.")
        with np.errstate(all="ignore"):
            needed = self.n_draws * np.max(np.square(np.divide(self.mcse, self.value) / rel_error))
        if not np.isfinite(needed):
            raise ValueError("A relative error needs an estimate that is finite and not zero.")
        return max(math.ceil(needed), 1)

    def __float__(self) -> float:
        return float(self.value)

    def _entries(self) -> list[str]:
        pairs = zip(np.ravel(self.value)[:_MOST_SHOWN], np.ravel(self.mcse), strict=False)
        return [rounded(*pair) for pair in pairs] + ["..."] * (np.size(self.value) > _MOST_SHOWN)

    def __repr__(self) -> str:
        text = ", ".join(self._entries())
        if np.ndim(self.value):
            text = f"[{text}], shape={np.shape(self.value)}"
        return f"Estimate({text}{'' if self.reliable else ', unreliable'})"

    def _repr_html_(self) -> str:
        places = [str(list(i)) if i else "estimate" for i in np.ndindex(np.shape(self.value))]
        rows = list(zip(places, self._entries(), strict=False))
        k = np.max(self.pareto_k)
        note = ", harmless: no one draw counts for much" * bool(self.reliable and k > K_NO_VARIANCE)
        rows += [("ESS", f"{np.min(self.ess):,.0f}"), ("Pareto k", f"{k:.2f}{note}")]
        return _table([*rows, ("draws", f"{self.n_draws:,}")], self.problems)


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """How even a result's weights are.

    Attributes
    ----------
    ess, cv, efficiency
        (Σw)²/Σw²; the weights' coefficient of variation; and one over their variance at mean one.
    pareto_k
        The shape of their tail; -1 where they have none.
    max_weight
        The largest weight's share of the total.
    n_zero, n_nan
        Draws with a weight of zero, and with a log density of NaN.
    problems
        Why the result is not `reliable`, with cures.
    n_particles, n_divergent
        The particles, whose weights the figures above then describe: annealed ones, or points of
        the shared variables that several draws have. For the former, also the moves at the target
        that diverged. Otherwise None.
    looped
        The model's operations that ran one point at a time. They cost time, not accuracy.
    event_probability
        For draws given an event, an `Estimate` of its probability. Otherwise None.
    fallbacks
        The short cuts that failed, each with its error. A slower route gave the answer.
    integrated
        The names of the latent variables that were integrated out.
    n_modes, unseen_mass
        The separate modes that were weighed, symmetric copies included, or None if they could not
        be counted; and an estimate of the share of the mass in modes that were not found.
    exchangeable
        The variables whose components can be swapped or flipped without changing the density.
    stages
        A table of the search's stages and the runs: why each ran or was skipped, its evaluations of
        the density or its gradient, and its seconds. An indented stage is part of the one above.
    """

    ess: float
    cv: float
    efficiency: float
    pareto_k: float
    max_weight: float
    n_zero: int
    n_nan: int
    n_draws: int
    method: str
    proposal: str
    problems: Doubts
    n_particles: int | None = None
    n_divergent: int | None = None
    looped: tuple[str, ...] = ()
    event_probability: Estimate | None = None
    _k_in_words: str = ""
    fallbacks: tuple[str, ...] = ()
    integrated: tuple[str, ...] = ()
    n_modes: int | None = 1
    unseen_mass: float = 0.0
    exchangeable: tuple[str, ...] = ()
    _stages: tuple[dict[str, Any], ...] = field(default=(), compare=False)

    @property
    def stages(self) -> pd.DataFrame:
        names = pd.Index(["· " * x["depth"] + x["stage"] for x in self._stages], name="stage")
        columns = ["ran", "why", "outcome", "evaluations", "seconds"]
        return pd.DataFrame(self._stages, names, columns)

    @property
    def reliable(self) -> bool:
        return not self.problems

    def _rows(self) -> list[tuple[str, str]]:
        moves = f", with {self.n_divergent} divergent moves" * (self.n_divergent is not None)
        chance = self.event_probability
        given = f"an event of probability {rounded(chance.value, chance.mcse)}" if chance else ""
        return [
            ("proposal", self.proposal),
            *[("given", given)] * bool(given),
            *[("modes", f"{self.n_modes or 'too many to count'}")] * (self.n_modes != 1),
            *[("symmetry", exchangeable_note(self.exchangeable))] * bool(self.exchangeable),
            ("draws", f"{self.n_draws:,} ({self.method}, raw weights)"),
            *([("particles", f"{self.n_particles:,}{moves}")] if self.n_particles else []),
            ("ESS", f"{self.ess:,.0f} ({self.ess / (self.n_particles or self.n_draws):.1%})"),
            ("CV", f"{self.cv:.3g}"),
            ("1 / CV²", f"{self.efficiency:.3g}"),
            ("Pareto k", self._k_in_words or f"{self.pareto_k:.2f}"),
            ("max weight", f"{self.max_weight:.2g} of the total"),
            ("zero, NaN", f"{self.n_zero:,}, {self.n_nan:,}"),
            *[("looped", f"{', '.join(self.looped)} (one point at a time)")] * bool(self.looped),
            *(("fell back", f"from {stage}") for stage in self.fallbacks),
        ]

    def __repr__(self) -> str:
        lines = [f"Diagnostics: {'reliable' if self.reliable else 'unreliable'}"]
        lines += [f"  {name:<12}{text}" for name, text in self._rows()]
        return "\n".join(lines + [f"  - {problem}" for problem in self.problems])

    def _repr_html_(self) -> str:
        return _table(self._rows(), self.problems)


def exchangeable_note(names: Sequence[str]) -> str:
    return (
        f"The components of {', '.join(names)} can be swapped or flipped, so their means are "
        "averages over all the labellings. For each component's own, read one row of pmis.modes, "
        "or sort them within each draw."
    )


def rounded(value: float, error: float) -> str:
    """Value ± error, both cut at the error's second digit."""
    if not (np.isfinite(value) and 0 < error < np.inf):
        return f"{value:.6g} ± {error:.2g}"
    size = math.floor(math.log10(max(abs(value), error)))
    last = max(math.floor(math.log10(float(f"{error:.1e}"))) - 1, size - 15)
    if -4 <= size < 7:
        places = max(-last, 0)
        return f"{round(value, -last) + 0.0:.{places}f} ± {round(error, -last):.{places}f}"
    unit, places = 10.0**size, size - last
    return f"({value / unit:.{places}f} ± {error / unit:.{places}f})e{size:+03d}"


def _table(rows: Iterable[tuple[str, str]], problems: Sequence[Doubt]) -> str:
    rows = [*rows, ("reliable", "no" if problems else "yes"), *(("problem", p) for p in problems)]
    cells = "".join(
        f'<tr><th style="text-align:right;white-space:nowrap">{html.escape(a)}</th>'
        f'<td style="text-align:left;max-width:36em">{html.escape(b)}</td></tr>'
        for a, b in rows
    )
    return f'<table class="dataframe {_NO_MATHEMATICS}">{cells}</table>'


def with_plain_names(table: pd.DataFrame) -> pd.DataFrame:
    """The same DataFrame, whose labels a notebook shows as they are written."""

    def as_html() -> str | None:
        text = type(table)._repr_html_(table)
        return text and text.replace('class="dataframe', f'class="{_NO_MATHEMATICS} dataframe', 1)

    vars(table)["_repr_html_"] = as_html
    return table


def _unboxed(array: Any) -> Any:
    return float(array) if np.ndim(array) == 0 else array


def shaped(numbers: Iterable[float], shape: tuple[int, ...]) -> Any:
    """An array of that shape, or a float if it has no axes."""
    return _unboxed(np.array(list(numbers), float).reshape(shape))


def estimate_of(
    means: Sequence[Mean], shape: tuple[int, ...], problems: Iterable[Doubt], strata: dict[str, Any]
) -> Estimate:
    """Gather the means of an array's elements. `strata` is the record of the strata, if any."""

    def scaled(number: float, log_unit: float) -> float:
        with np.errstate(all="ignore"):
            return np.sign(number) * np.exp(np.log(abs(number)) + log_unit) if log_unit else number

    gathered = partial(shaped, shape=shape)
    value = gathered(scaled(mean.value, mean.log_unit) for mean in means)
    problems = list(problems)
    lost = [m for m, v in zip(means, np.ravel(value), strict=True) if not 0 < abs(v) < np.inf]
    if any(0 < abs(mean.value) < np.inf for mean in lost):
        problems += Kind.NOT_FINITE.doubts(
            f"The value is about exp({lost[0].log_unit:.1f}), beyond the range of a float. Rescale "
            "the integrand, or use log_evidence."
        )
    mcse = gathered(scaled(mean.mcse, mean.log_unit) for mean in means)
    ess, k = gathered(mean.ess for mean in means), gathered(mean.pareto_k for mean in means)
    n_draws, dof = means[0].n_draws, gathered(mean.dof for mean in means)
    table = _strata_table(means, shape, strata) if strata else None
    return Estimate(value, mcse, ess, k, n_draws, dof, distinct(problems), table)


def _strata_table(
    means: Sequence[Mean], shape: tuple[int, ...], strata: dict[str, Any]
) -> pd.DataFrame:
    cuts = strata["cuts"]
    cells = [range(len(cut["levels"]) - 1) for cut in cuts]
    index = pd.MultiIndex.from_product(cells, names=[cut["label"] for cut in cuts])
    tables = []
    for mean in means:
        parts, variances = mean.parts, mean.sums.within()
        with np.errstate(all="ignore"):
            columns = {
                "probability": strata["probabilities"],
                "draws": mean.sums.counts,
                "estimate_share": parts / parts.sum(),
                "variance_share": variances / variances.sum(),
            }
        tables.append(pd.DataFrame(columns, index.get_level_values(0) if len(cuts) == 1 else index))
    return pd.concat(tables, keys=range(len(tables)), names=["element"]) if shape else tables[0]


@dataclass(frozen=True)
class Tuning:
    """The best `params`, the `proposal` that they make, and a `table` of every candidate.

    The table has the parameters, then `cv` or, given f, `variance` per draw, and `reliable`.
    """

    params: dict[str, float]
    proposal: Any
    table: pd.DataFrame

    @property
    def criterion(self) -> str:
        """The name of the column that was minimized."""
        return str(self.table.columns[len(self.params)])
