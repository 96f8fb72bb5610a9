"""Decide for each variable whether it is kept, continued, drawn anew, fixed or computed."""

import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_is import _compat
from pymc_is.engine import as_tensor, nodes
from pymc_is.prediction.carrying import Carried, Refusal, Step, refusal
from pymc_is.prediction.graphs import Graph, parameters_of, support_ndim
from pymc_is.prediction.noise import Noise
from pymc_is.prediction.scenario import Scenario, numbers_for
from pymc_is.targets.digests import Digests, array_in, is_drawn
from pymc_is.targets.space import Values, is_improper

PROBES = 3  # draws at which the graph is tried: as many as `Factor` checks a CDF at
_PLACEHOLDERS = ("FlatRV", "HalfFlatRV")  # by which a model for predictions takes fitted variables


@dataclass(frozen=True)
class Request:
    """`wanted` and `responses` are variables, of the model or built upon it.

    `probes` are a few draws of each fitted variable, and `digests` tell what those were.
    """

    then: Scenario
    now: Scenario
    wanted: list[Any]
    responses: list[Any]
    probes: Values
    digests: Mapping[str, str]
    fitted: Collection[str]
    sample_vars: Collection[str]
    freeze_vars: Collection[str]


class Forward:
    """`steps` give the variables in order. `kept` are as they were fitted, and `redrawn` were
    fitted and have nothing left of that. `fixed` are the constants of an intervention."""

    def __init__(self, request: Request, do: Mapping[Any, Any]) -> None:
        self._request, self._do, self._model = request, do, request.now.model
        self._then, self._now = Graph(request.then.swaps()), Graph(request.now.swaps())
        self._check_model()
        pairs = [(x, y, self._then.swaps.get(x, x)) for x, y in self._now.swaps.items()]
        #: The data and variables whose values are not those of the fit.
        self.changed = {x for x, a, b in pairs if not _same(array_in(a), array_in(b))}
        self._named = {*self._model.named_vars.values(), *request.wanted, *request.responses}
        self._anew: set[Any] = set()  # those that pass on an intervention, or fresh noise
        self.steps: dict[str, Step] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.kept, self.redrawn, self.drawn = set[str](), list[str](), set[str]()
        self.fixed: Values = {}
        self._grown: list[Carried] = []
        for rv in self._model.basic_RVs:
            if rv.name in request.probes and rv in self._model.free_RVs:
                self._then.cut(rv, request.probes[rv.name])
        for x in nodes.in_order(request.wanted, args=self._acyclic_parents()):
            try:
                with np.errstate(all="ignore"):
                    self._add(x)
            except Refusal as error:
                raise ValueError(str(error)) from None
            except (
                ValueError,
                IndexError,
                AssertionError,
                TypeError,
                NotImplementedError,
            ) as error:
                raise ValueError(
                    f"{x.name!r} cannot be predicted: {str(error).partition(chr(10))[0]} Check "
                    "that it can be drawn from, that data has every pm.Data that it uses in "
                    "matching shapes, and that coords lists every group. Or leave it out of "
                    "var_names."
                ) from error
        for carried in self._grown:
            carried.check_totals(self._uses_of(carried.rv))

    def _check_model(self) -> None:
        request, model = self._request, self._model
        own = Graph(request.then.swaps())
        observed = {
            x.name: own.of(model.rvs_to_values[x])
            for x in request.responses
            if x in model.rvs_to_values
        }
        digests, chosen = Digests(observed), {*request.sample_vars, *request.freeze_vars}
        for rv in model.free_RVs:
            if rv.name in chosen or type(rv.owner.op).__name__ in _PLACEHOLDERS:
                continue
            if (digest := request.digests.get(rv.name)) and digest != digests.of_variable(
                own.of(rv)
            ):
                raise ValueError(
                    f"{rv.name!r} has another distribution in this model than when idata was drawn."
                    " Pass the model that was fitted, with any intervention as do. To keep its "
                    f"draws all the same, pass freeze_vars={[rv.name]}."
                )

    def _parents(self, x: Any) -> list[Any]:
        """The named variables that it uses directly, and the lengths of dims."""
        inputs = [*(x.owner.inputs if x.owner else ())]
        inputs += [self._do[x]] if isinstance(self._do.get(x), Variable) else []
        found = ancestors(inputs, self._named)
        return [y for y in found if y is not x and (y in self._named or y in self.changed)]

    def _acyclic_parents(self) -> Any:
        for x in self._do:
            above = set(parents := self._parents(x))
            while parents := [z for y in parents for z in self._parents(y) if z not in above]:
                above.update(parents)
            if x in above or (
                is_drawn(x)
                and isinstance(value := self._do[x], Variable)
                and x in ancestors([value])
            ):
                raise ValueError(f"do makes {x.name!r} depend on its own draws. Give it a value.")
        return self._parents

    def _add(self, x: Any) -> None:
        parents, request, now = set(self._parents(x)), self._request, self._now
        if parents & self.changed or x in self._do:
            self.changed.add(x)
        if x.owner is None and x.name in request.now.data:
            self._check_lengths(x.name)
        if x in self._do:
            self._intervene(x)
        elif x in request.responses:
            return self._draw(x, self._resized(x))
        elif x in self._model.free_RVs:
            return self._latent(x, bool(parents & self._anew))
        elif parents & self._anew:
            self._anew.add(x)
        has_noise = x not in self._do and x.owner and is_drawn(x)
        if x in request.wanted or has_noise:
            function = now.function([now.of(x)])
            step: Step = lambda values, old, noise: function(values, noise.n, noise.rng)[0]  # noqa: E731
            self._keep(x, step, cut=has_noise)
        return None

    def _check_lengths(self, name: str) -> None:
        now = self._request.now
        for dim, n in zip(now.dims_of(name), now.data[name].shape, strict=True):
            if now.lengths.get(dim, n) != n and name not in now.observations:
                raise Refusal(
                    f"{name!r} has {n} elements along {dim!r}, which now has {now.lengths[dim]}. "
                    f"Give new values for {name!r} in data too."
                )

    def _intervene(self, x: Any) -> None:
        now, value = self._now, self._do[x]
        own_law = self._resized if x in self._request.responses else now.law_of
        shape = now.shape_of(own_law(x) if x.owner else now.of(x))
        given = as_tensor(now.of(value)) if isinstance(value, Variable) else pt.constant(value)
        own = now.shape_of(given)
        if len(own) > len(shape) or any(
            a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)
        ):
            raise Refusal(
                f"do gives {x.name!r} a value of shape {own}, and its shape is {shape}. For other "
                "rows, pass them in data."
            )
        whole = pt.broadcast_to(given, shape).astype(x.type.dtype)
        now.swaps[x] = x.type.filter_variable(whole) if hasattr(x.type, "dims") else whole
        if not isinstance(value, Variable):
            self.fixed[x.name] = np.broadcast_to(value, shape)
        if x.owner:
            self._anew.add(x)

    def _resized(self, rv: Any) -> Any:
        """An observed variable takes its size from its data, which may have the old length."""
        then, now, law = self._then, self._now, self._now.law_of(rv)
        seen = {x: then.of(self._model.rvs_to_values[x]) for x in self._model.observed_RVs}
        if rv not in self.changed or rv not in seen or hasattr(rv.type, "dims"):
            return law
        shape, (fit, asked) = then.shape_of(seen[rv]), (self._request.then, self._request.now)
        is_sized = any(fit.lengths.get(k) != asked.lengths.get(k) for k in fit.dims_of(rv.name))
        if is_sized or shape != now.shape_of(now.of(self._model.rvs_to_values[rv])):
            return law
        before = Graph(fit.swaps() | seen | {self._model[x.name]: x for x in then.blanks})
        before.blanks, before.probes = then.blanks, then.probes
        given = parameters_of(rv)
        old, new = (graph.tried([graph.of(x) for x in given]) for graph in (before, now))
        pairs = (zip(a.shape, b.shape, strict=True) for a, b in zip(old, new, strict=True))
        moves = {(a, b) for own in pairs for a, b in own if a != b}
        size = shape[: rv.type.ndim - support_ndim(rv)]
        if not (follows := {a: b for a, b in moves if a in size}):
            return law
        if len(follows) < sum(a in size for a, _ in moves) or any(
            size.count(a) > 1 for a in follows
        ):
            return law  # no telling which axis is meant: its own shape must follow, or it fails
        return change_dist_size(law, [follows.get(n, n) for n in size])

    def _latent(self, rv: Any, follows_anew: bool) -> None:
        request, now, name = self._request, self._now, rv.name
        is_frozen = name in request.freeze_vars
        if name in request.sample_vars or (name not in request.fitted and not is_frozen):
            return self._draw(rv, now.law_of(rv))
        if name not in request.probes:
            raise Refusal(f"idata has no draws of {name!r}. Sample without var_names.")
        if follows_anew and not is_frozen:
            return self._draw(rv, now.law_of(rv))
        old = request.probes[name].shape[:-1]
        is_vouched = name in request.digests and rv not in self.changed and not is_frozen
        is_placeholder = type(rv.owner.op).__name__ in _PLACEHOLDERS
        shape = old if is_vouched and not is_placeholder else now.shape_of(now.law_of(rv))
        if shape != old and (rv not in self.changed or len(shape) != len(old)):
            raise Refusal(f"{name!r} has shape {old} in idata, and {shape} in the model.")
        carried = Carried(rv, shape, (request.then, request.now), (self._then, now))
        if is_frozen and carried.grows:
            raise refusal(name, "it has new elements", "Leave it out of freeze_vars.")
        if not is_frozen:
            carried.check_rows(is_row := self._is_per_observation(old))
            carried.check_series()
            carried.check_uses(self._uses_of(rv) if carried.moved else [])
            if (rv in self.changed or carried.moved) and not carried.has_same_law():
                if is_row and self._do.keys() & set(ancestors([rv])):
                    return self._draw(rv, now.law_of(rv))
                raise refusal(name, "its distribution is not the one that it was fitted under")
        if carried.grows:
            self._check_prior(rv, carried.is_series)
            self.drawn.add(name)
            self._grown.append(carried)
        self._keep(rv, carried.step())
        if carried.moved:
            self.changed.add(rv)
        else:
            self.changed.discard(rv)
            self.kept.add(name)
        return None

    def _is_per_observation(self, shape: tuple[int, ...]) -> bool:
        values = (self._model.rvs_to_values[x] for x in self._model.observed_RVs)
        own = (self._then.shape_of(self._then.of(x)) for x in values if shape)
        return any(x and x in (shape[: len(x)], shape[-len(x) :]) for x in own)

    def _uses_of(self, rv: Any) -> list[Any]:
        """The steps towards a response that see all of `rv`, and not indexed elements."""
        seen, others = [rv], set(self._model.basic_RVs)
        for x in nodes.in_order(
            self._request.responses, args=lambda y: y.owner.inputs if y.owner else []
        ):
            kind = type(x.owner and x.owner.op).__name__
            is_end = kind.startswith(("AdvancedSubtensor", "Shape", "Index")) or x in others
            if x.owner and not is_end and not set(x.owner.inputs).isdisjoint(seen):
                seen.append(x)
        return seen[1:]

    def _check_prior(self, rv: Any, is_continued: bool = False) -> None:
        """New values come from its distribution, so that must be all of its prior."""
        model, own = self._model, self._model.rvs_to_transforms.get(rv)
        bounds = own is None or type(own) is type(_compat.default_transform(rv))
        latents = ancestors(model.potentials, model.basic_RVs)
        for holds, cause in (
            (is_improper(rv) and not is_continued, "its prior is improper"),
            (rv in latents, "a Potential is part of its prior"),
            (not bounds, "its transform may constrain it"),
        ):
            if holds:
                raise Refusal(
                    f"New values of {rv.name!r} cannot be drawn, as {cause}. Keep it as it was "
                    "fitted, or fix it with do."
                )

    def _draw(self, x: Any, law: Any) -> None:
        if x in self._model.free_RVs:
            self._check_prior(x)
            self.redrawn += [x.name] * (x.name in self._request.fitted)
        factor = self._now.factor(law, self._now.shape_of(law))
        self._keep(x, lambda values, old, noise: noise.draw(factor, values), like=law)
        self.drawn.add(x.name)
        self._anew.add(x)
        self.changed.add(x)

    def _keep(self, x: Any, step: Step, cut: bool = True, like: Any = None) -> None:
        noise = Noise(np.random.default_rng(0), PROBES, False, False, False, {})
        probes = step(self._now.probes, self._request.probes.get(x.name), noise)
        self.steps[x.name], self.shapes[x.name] = step, probes.shape[:-1]
        if cut:
            self._now.cut(x, probes, like)

    def run(
        self, fitted: Values, seed: list[int], n: int, memory: dict[str, Any], *how: bool
    ) -> Values:
        """One block of draws. `how` are `Noise`'s switches."""
        values: Values = {}
        for name, step in self.steps.items():
            # A stream of its own, so that its noise does not depend on what else is predicted.
            rng = np.random.default_rng([*seed, zlib.crc32(name.encode())])
            even, ranked, insists = how
            noise = Noise(rng, n, even, ranked, insists, memory.setdefault(name, {}))
            with np.errstate(all="ignore"):
                values[name] = step(values, fitted.get(name), noise)
            if name in self.drawn and not np.isfinite(values[name]).all():
                raise ValueError(
                    f"Some draws of {name!r} are not finite: its parameters are invalid or "
                    "overflow. Check data and do for missing values, and for values out of range."
                )
        return values


def interventions(scenario: Scenario, do: Mapping[str, Any]) -> dict[Any, Any]:
    named = scenario.model.named_vars
    return {
        named[k]: x if isinstance(x, Variable) else numbers_for(named[k], x, "do")
        for k, x in do.items()
    }


def _same(a: Any, b: Any) -> bool:
    return np.array_equal(a, b, equal_nan=True)
