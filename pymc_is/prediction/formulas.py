"""A Bambi model's response for the rows of a DataFrame.

Its PyMC model holds the design matrices as constants. So each linear predictor is written again
from the same coefficients, checked on the fitted rows, and handed to Bambi's own likelihood.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_is.libraries.formulas import Formula
from pymc_is.prediction.graphs import Graph

_ROWS = "__obs__"
_SAME = 1e-8  # two linear predictors this close differ by rounding alone


def response_for(model: Any, data: Any, fitted: Graph) -> tuple[pm.Model, dict[str, list[Any]]]:
    """A model of the response and its parameters alone, and the coords with any new groups."""
    from bambi.backend.terms import ResponseTerm

    if not isinstance(data, pd.DataFrame | None) or (data is not None and not len(data)):
        raise TypeError("For a Bambi model, data must be a DataFrame with at least one row.")
    backend, coords = model.backend, dict[str, list[Any]]()
    outputs = dict(backend.distributional_components)
    for name in outputs if data is not None else ():
        theirs = outputs[name].output
        ours = _predictor(model, name, model.data, {})
        a, b = fitted.tried([fitted.of(ours), fitted.of(theirs)])
        if not np.allclose(a, b, _SAME, _SAME):
            raise ValueError(f"A term of {name!r} cannot be built for new rows. Use model.predict.")
        outputs[name] = SimpleNamespace(output=_predictor(model, name, data, coords))
    holder = getattr(model, "response_term", None) or model.response_component.term
    rows = np.asarray(holder.data) if data is None else _response_rows(model, holder, data)
    # As in Bambi, a response is predicted without its censoring, truncation or weights.
    plain = dict.fromkeys(["is_censored", "is_truncated", "is_weighted"], False)
    rows = rows[:, 0] if any(getattr(holder, key) for key in plain) else rows
    rows = rows[:, 0] if rows.shape[1:] == (1,) else rows
    own = {key: getattr(holder, key) for key in ("alias", "name", "is_constrained")}
    term = SimpleNamespace(
        data=SimpleNamespace(squeeze=lambda: rows), **own, **plain
    )  # one row too
    with pm.Model(model=None, coords={_ROWS: np.arange(len(rows))}) as response:
        parts = {key: getattr(backend, key) for key in ("constant_components", "INVLINKS")}
        stand_in = SimpleNamespace(model=response, distributional_components=outputs, **parts)
        ResponseTerm(term, model.family).build(stand_in, model)
    return response, coords


def _response_rows(model: Any, holder: Any, data: pd.DataFrame) -> np.ndarray:
    """Stand-ins for the observations, which give the likelihood its shape and its trials."""
    kinds = {kind.__name__ for kind in type(model.family).__mro__}
    if kinds & {"Multinomial", "DirichletMultinomial"}:
        raise ValueError("New rows of a multinomial response have no totals. Use model.predict.")
    if "BinomialBaseFamily" in kinds:
        with _of_new_rows():
            trials = np.asarray(holder.term.eval_new_data(data), int)
        return np.column_stack([np.zeros(len(data), int), np.broadcast_to(trials, len(data))])
    return np.asarray(holder.data)[:1].repeat(len(data), 0)


def _predictor(model: Any, name: str, data: pd.DataFrame, coords: dict[str, list[Any]]) -> Any:
    from bambi.utils import get_aliased_name

    inner, centres = model.backend.model, Formula.of(model).centres
    part = (getattr(model, "conditional_parameters", None) or model.distributional_components)[name]
    ndim = model.backend.distributional_components[name].output.type.ndim
    total: Any = pt.zeros((len(data), 1))  # with a column for each level of the response, or one

    def times(columns: Any, coefficients: Any) -> Any:
        columns = np.asarray(columns, float).reshape(len(data), -1)
        return pt.dot(columns, coefficients.reshape((columns.shape[1], -1)))

    with _of_new_rows():
        terms = part.common_terms | part.offset_terms | part.hsgp_terms
        common = {key: np.asarray(x.term.eval_new_data(data)) for key, x in terms.items()}
    intercept = part.intercept_term and get_aliased_name(part.intercept_term)
    if intercept:
        total = _plus(total, times(np.ones(len(data)), inner[intercept]))
    for key, term in part.common_terms.items():
        own = get_aliased_name(term)
        centre = centres.get(intercept, {}).get(own, 0.0)
        total = _plus(total, times(common[key].reshape(len(data), -1) - centre, inner[own]))
    for key in part.offset_terms:
        total = _plus(total, times(common[key], pt.ones(1)))
    for key, term in part.hsgp_terms.items():
        if term.by_levels is None:
            x = common[key].reshape(len(data), -1) - term.mean
            x = x / (term.maximum_distance if term.scale_predictors else 1)
            (basis,) = Graph({}).tried([term.hsgp.prior_linearized(x)[0]])
            total = _plus(total, times(basis, inner[f"{get_aliased_name(term)}_weights"]))
    for term in part.group_specific_terms.values():
        effect = inner[get_aliased_name(term)]
        dims = inner.named_vars_to_dims[effect.name]
        (dim,) = (d for d in dims if d.endswith("__factor_dim"))
        with _of_new_rows("silent"):
            index = _groups(term.term.factor, data, coords.setdefault(dim, list(inner.coords[dim])))
        with _of_new_rows():
            x = np.asarray(term.term.expr.eval_new_data(data), float).reshape(len(data), -1, 1)
        picked = pt.moveaxis(effect, dims.index(dim), 0)[index].reshape((*x.shape[:2], -1))
        total = _plus(total, (picked * x).sum(axis=1))
    return total if ndim == 2 else total[:, 0]


def _plus(a: Any, b: Any) -> Any:
    """PyTensor broadcasts only an axis that is known to have length one."""
    width = pt.maximum(a.shape[1], b.shape[1])
    return sum(x[:, pt.arange(width) % x.shape[1]] for x in (a, b))


def _groups(factor: Any, data: pd.DataFrame, labels: list[Any]) -> np.ndarray:
    """Each row's place among `labels`, to which new groups are added."""
    member = factor.eval_new_data(data)
    member = member.toarray() if hasattr(member, "toarray") else np.asarray(member)
    index, columns = member.argmax(axis=1), [k for k in data if k in factor.var_names]
    for row in np.flatnonzero(~member.any(axis=1)):
        if (label := ":".join(str(data[k].iloc[row]) for k in columns)) not in labels:
            labels.append(label)
        index[row] = labels.index(label)
    return index


@contextmanager
def _of_new_rows(unseen: str = "error") -> Iterator[None]:
    import formulae

    before = formulae.config["EVAL_UNSEEN_CATEGORIES"]
    formulae.config["EVAL_UNSEEN_CATEGORIES"] = unseen
    try:
        yield
    except KeyError as error:
        raise ValueError(f"data lacks a column that the formula uses: {error}.") from None
    finally:
        formulae.config["EVAL_UNSEEN_CATEGORIES"] = before
