"""`predict`: the observed variables drawn anew, for new data or under an intervention."""

import logging
import math
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_is import _arguments, _compat
from pymc_is._types import VarNames
from pymc_is.engine import refuse_closed_over
from pymc_is.libraries.formulas import formula_of, is_bambi
from pymc_is.prediction import layout
from pymc_is.prediction.formulas import response_for
from pymc_is.prediction.forward import PROBES, Forward, Request, interventions
from pymc_is.prediction.graphs import Graph
from pymc_is.prediction.scenario import Scenario
from pymc_is.results.record import WeightedDraws, read, refuse_prediction, result_groups
from pymc_is.targets.cache import model_from, target_of
from pymc_is.targets.space import Values
from pymc_is.targets.traces import free_values, is_on_bambis_scales

_log = logging.getLogger("pymc.pymc_is")


def predict(
    idata: _compat.InferenceData,
    *,
    data: Any = None,
    do: Mapping[Any, Any] | None = None,
    coords: Mapping[str, Any] | None = None,
    var_names: VarNames = None,
    model: Any = None,
    random_seed: Any = None,
    draws: int | None = None,
    sample_vars: VarNames = None,
    freeze_vars: VarNames = None,
    shared_noise: bool = False,
) -> _compat.InferenceData:
    """Draw the observed variables anew, for new data or under an intervention.

    Parameters
    ----------
    idata
        A result of `sample`, `extend` or `reweight`.
    data
        New values of `pm.Data` by name, as for `pm.set_data`; for a Bambi model, a DataFrame.
        The observed values need not be given.
    do
        Variables or data to fix, as for `pm.do`. A value is broadcast to the variable's shape, and
        may be an expression of the model's other variables.
    coords
        New labels by dim. A fitted variable keeps its draws for the labels that it had, and is
        drawn from its prior for new ones. A series is continued from its end.
    var_names
        The variables to hold. By default the observed and free ones, and the Deterministics.
    model
        The model that was fitted, which is left as it is. It may have gained variables since.
    random_seed
        Predictions with one seed and the same `data` share their noise, whatever `do` is.
    draws
        How many of each chain's draws to use. By default all, or fewer if they would take 1 GB.
    sample_vars, freeze_vars
        Fitted variables to draw anew given their parents, or to keep as they are. They are needed
        only where `predict` refuses to guess, and says so.
    shared_noise
        Let predictions with one seed share their noise for different `data` too, row by row. Each
        one's own quantiles are then less precise.

    Returns
    -------
    InferenceData or DataTree
        With the weights of `idata`, so `summary`, `expect` and `quantile` read each variable by
        name. ArviZ finds the observed variables in `posterior_predictive`.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Binomial("heads", pm.Data("n", 10), pm.Beta("p", 1, 1), observed=7)
    ...     idata = pmis.sample(random_seed=1)
    ...     longer = pmis.predict(idata, data={"n": 30}, random_seed=1)
    >>> round(pmis.expect("heads", longer).value, 1)
    20.0
    """
    began, inner, result = time.perf_counter(), model_from(model).root, read(idata)
    refuse_prediction(result.record)
    seed = _arguments.seed_sequence(random_seed).generate_state(4).tolist()
    fitted = _fitted(idata, result, inner)
    heaviest = np.argsort(result.weights.relative)[::-1][:PROBES]
    heaviest = np.where(result.weights.relative[heaviest] > 0, heaviest, heaviest[0])
    probes = {k: x[..., np.resize(heaviest, PROBES)].astype(float) for k, x in fitted.items()}
    present, response = Scenario.present(inner), inner
    then = present.as_fitted(result_groups(idata))
    if is_bambi(model):
        if do or coords:
            raise ValueError(
                "For a Bambi model, change the columns of data in place of do or coords."
            )
        response, coords = response_for(model, data, _graph_of(then, probes))
    changed = {} if is_bambi(model) else _by_name(data, "data")
    now, fixed = present.with_new(changed, _by_name(coords, "coords")), _by_name(do, "do")
    refuse_closed_over(list(inner.named_vars.values()), [*changed, *fixed])
    for name in fixed.keys() - inner.named_vars.keys():
        raise _arguments.unknown_name(name, inner.named_vars, "do")
    wanted, free = _wanted(inner, response, var_names), [rv.name for rv in inner.free_RVs]
    redrawn, frozen = (
        _arguments.names(x, free, k) if x else []
        for k, x in (("sample_vars", sample_vars), ("freeze_vars", freeze_vars))
    )
    for name in set(redrawn) & set(frozen):
        raise ValueError(f"{name!r} is in both sample_vars and freeze_vars. Choose one.")
    known = {*fitted, *result.record.free, *result.record.digests.get("variables", ())}
    if known and free and known.isdisjoint(free):
        raise ValueError(
            f"idata has no draws of any of {free[:20]}. Pass the model that was fitted."
        )
    responses, digests = list(dict.fromkeys(response.observed_RVs)), result.record.known_digests
    request = Request(then, now, wanted, responses, probes, digests, known, redrawn, frozen)

    forward, plain = Forward(request, interventions(now, fixed)), None
    if fixed and not shared_noise:
        with suppress(ValueError):  # the intervention may be what makes a prediction possible
            plain = Forward(request, {})
    if unasked := [name for name in forward.redrawn if name not in redrawn]:
        _log.info(f"{unasked} are drawn anew given their parents. To keep them, use freeze_vars.")
    new = [x for x in wanted if x.name not in forward.kept]
    used = layout.leading(result, draws, sum(math.prod(forward.shapes[x.name]) for x in new))
    (chains, length), whole = used.labels.shape, result.labels.shape
    fitted = {k: x.reshape(*x.shape[:-1], *whole)[..., :length] for k, x in fitted.items()}
    arrays = {
        x.name: np.empty((*forward.shapes[x.name], chains, length), x.type.dtype) for x in new
    }
    _fill(arrays, used, fitted, seed, forward, plain, bool(fixed), shared_noise)

    values = {x.name: np.moveaxis((fitted | arrays)[x.name], (-2, -1), (0, 1)) for x in wanted}
    moments = {k: x for k, x in used.moments.items() if k in values and k in forward.kept}
    record = replace(used.record, digests={}, predicted=tuple(values))
    stats = {**used.stats, "lp": used.stats["log_target"]}
    outer = Scenario.present(response) if response is not inner else now
    dims = {**inner.named_vars_to_dims, **response.named_vars_to_dims}
    groups = layout.groups_for(
        WeightedDraws(values, stats, used.labels, record, moments),
        [x.name for x in responses if x.name in values],
        _data_groups(idata, request, forward, is_bambi(model) and data is not None),
        (now.labels | outer.labels, now.lengths | outer.lengths, dims),
        np.random.default_rng(seed),
        time.perf_counter() - began,
    )
    groups["sample_stats"] = groups["sample_stats"].drop_vars("lp")
    if formula := formula_of(inner):
        groups = formula.with_shown(groups, *groups.keys() & {"posterior", "weighted_draws"})
    _arguments.warn(used.problems)
    return _compat.from_groups(groups)


def _by_name(given: Any, argument: str) -> dict[str, Any]:
    if given is not None and not hasattr(given, "items"):
        raise TypeError(f"{argument} must be a dict by name, not {type(given).__name__}.")
    return {} if given is None else {getattr(k, "name", k): x for k, x in given.items()}


def _fitted(idata: _compat.InferenceData, result: WeightedDraws, model: pm.Model) -> Values:
    """The draws of the model's free variables, as far as the result has them."""
    if is_on_bambis_scales(idata):
        return free_values(target_of(model).space, idata, "weighted_draws", "idata")
    names = [rv.name for rv in model.free_RVs if rv.name in result.values]
    return {name: np.moveaxis(result.draws_of(name), 0, -1) for name in names}


def _graph_of(scenario: Scenario, probes: Values) -> Graph:
    graph = Graph(scenario.swaps())
    for name, x in probes.items():
        graph.cut(scenario.model[name], x)
    return graph


def _wanted(model: pm.Model, response: pm.Model, var_names: Any) -> list[Any]:
    own = [*model.free_RVs, *model.deterministics]
    if response is not model:  # Bambi's Deterministics along the fitted rows do not follow
        own = [x for x in own if "__obs__" not in model.named_vars_to_dims.get(x.name, ())]
    known = {x.name: x for x in (*own, *response.deterministics, *response.observed_RVs)}
    names, formula = _arguments.var_names(var_names, known), formula_of(model)
    return [known[name] for name in (formula.needed_for(names) if formula else names)]


def _fill(
    arrays: Values,
    result: WeightedDraws,
    fitted: Values,
    seed: list[int],
    forward: Forward,
    plain: Forward | None,
    intervenes: bool,
    shared_noise: bool,
) -> None:
    """`plain` has no intervention. It ranks the noise, so that all interventions share that."""
    weights, even = result.weights.relative, result.design.replicated
    insists, shape = intervenes or shared_noise, result.labels.shape
    for number, index in enumerate(layout.blocks(result)):
        # A draw of no weight may lie where the model is undefined, so another takes its place.
        chain, draw = np.unravel_index(np.where(weights[index] > 0, index, weights.argmax()), shape)
        given = {name: x[..., chain, draw].astype(float) for name, x in fitted.items()}
        block: Any = given, [*seed, number], len(index), {}, even
        if plain is not None and even:
            with suppress(ValueError):
                plain.run(*block, True, insists)
        values = forward.run(*block, not insists, insists)
        chain, draw = np.unravel_index(index, shape)
        for name, array in arrays.items():
            array[..., chain, draw] = values[name]


def _data_groups(
    idata: _compat.InferenceData, request: Request, forward: Forward, has_new_rows: bool
) -> dict[str, Values]:
    """Observations are left out where they belong to other rows than the predicted ones."""
    then, now = request.then, request.now
    stored: Any = result_groups(idata).get("observed_data", {})
    new = {k for k, x in now.data.items() if not np.array_equal(x, then.data[k], equal_nan=True)}
    observed = {
        rv.name: stored[rv.name].values
        for rv in request.responses
        if rv.name in stored
        and not has_new_rows
        and new.isdisjoint(x.name for x in ancestors([rv]))
    }
    observed |= {rv: now.data[k] for k, rv in now.observations.items() if k in new}
    constant = {k: x for k, x in now.data.items() if k not in now.observations}
    constant |= {k: x for k, x in forward.fixed.items() if k in constant}
    return {
        "observed_data": {k: x for k, x in observed.items() if x.shape == forward.shapes.get(k)},
        "constant_data": {k: np.array(x) for k, x in constant.items()},
    }
