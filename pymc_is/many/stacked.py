"""A model's log density with its data as further coordinates, so that one batch holds many sets.

Sets of unequal lengths are padded to one, and their spare rows are masked.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_is._types import BatchFunction
from pymc_is.engine import Accelerated, NoGradient, as_tensor, gradient, nodes
from pymc_is.fields.gaussian import Field
from pymc_is.runtime.fallbacks import OverBudget
from pymc_is.structure.dependence import Entangled, used_by
from pymc_is.structure.roles import MOST_SCALES, Structure
from pymc_is.targets.density import Target
from pymc_is.targets.space import Values

_NUMBERS = 1 << 17  # in a batch of points with their data, so that it stays in the cache
_GRADIENTS = 1e6  # of a usual call, so that compiling pays
_ROUNDING = 1e-9  # share of a log density by which another order of summing may change it


class Stacked:
    """`base` is the model with one set. The data `names` vary, and those that are `ragged` may be
    shorter than in `base` along their first axis. `kept` are the variables to store."""

    def __init__(
        self, base: Target, names: Sequence[str], ragged: Sequence[str], kept: Sequence[str]
    ) -> None:
        model, self.base, self.dim = base.model, base, base.space.dim
        self._data, terms = [model[name] for name in names], list(base.written_terms or ())
        self._shapes = {x.name: x.get_value(borrow=True).shape for x in self._data}
        #: For each term that has rows: the ragged data in it.
        self._rows: dict[int, list[str]] = {}
        lengths = []
        for i, term in enumerate(map(as_tensor, terms)):
            if own := [x.name for x in ancestors([term]) if x.name in ragged and x in self._data]:
                self._rows[i], rows = own, np.arange(self._shapes[own[0]][0])
                lengths.append((pt.dscalar(f"rows {i}"), np.array(float(len(rows)))))
                rows = rows.reshape(-1, *[1] * (term.ndim - 1))
                terms[i] = pt.where(pt.lt(rows, lengths[-1][0]), term, 0.0) if term.ndim else term
        given = [(x, x.get_value(borrow=True)) for x in self._data] + lengths
        self.target = base.with_inputs(dict(given), terms)
        self._kept = list(kept)
        self._values = self.target.space.flat_function(
            model.replace_rvs_by_values([model[name] for name in kept])
        )

    def column(self, data: Values) -> np.ndarray:
        """One set's coordinates. A spare row repeats the first, so it is no fault."""
        parts = []
        for name, shape in self._shapes.items():
            spare = shape[0] - len(x) if (x := data[name]).shape != shape else 0
            parts.append(np.concatenate([x, x[:1].repeat(spare, 0)]) if spare else x)
        parts += [np.array(len(data[own[0]])) for own in self._rows.values()]
        return np.concatenate([np.ravel(x) for x in parts], dtype=float)

    def can_pad(self, data: Values) -> bool:
        """Whether the data that share a term's rows have equally many."""
        return all(len({len(data[name]) for name in own}) == 1 for own in self._rows.values())

    def pads_soundly(self, short: Target, data: Values) -> bool:
        """Whether each row of a term uses only its own row of data. A length that is used as a
        number does not show in the graph, so the `short` model, of that `data`, must agree too."""
        inputs = dict(zip(self.target.space.variables, self.target.terms.inputs, strict=True))
        for i, names in self._rows.items():
            term, count = self.target.terms.outputs[i], self._shapes[names[0]][0]
            if term.shape[:1] != (count,) or any(self._shapes[k][0] != count for k in names):
                return False
            for name in names:
                try:
                    elements, used = used_by(term, [inputs[name]]).nonzero()
                except Entangled:
                    return False
                if (elements * count // term.size != used * count // inputs[name].size).any():
                    return False
        if short.space.dim != self.dim or not self.can_pad(data):
            return False
        z, column = self.base.checkpoints, self.column(data)[:, None]
        padded, own = self.logp(z, column, np.zeros(z.shape[-1], int)), short.logp(z)
        return bool(np.isfinite(own).all() and np.allclose(padded, own, _ROUNDING, _ROUNDING))

    def each(self, function: BatchFunction, z: np.ndarray, data: np.ndarray, sets: Any) -> Any:
        """`function` of the points `z`, each with the column of `data` that `sets` gives."""
        step, found = max(_NUMBERS // (len(z) + len(data)) // 8, 8) * 8, []
        for start in range(0, z.shape[-1], step):
            own = slice(start, start + step)
            points = np.empty((len(z) + len(data), len(sets[own])))
            points[: len(z)] = z[:, own]
            data.take(sets[own], 1, points[len(z) :], "clip")
            found.append(function(points))
        return np.concatenate(found, axis=-1)

    def logp(self, z: np.ndarray, data: np.ndarray, sets: np.ndarray) -> np.ndarray:
        return self.each(lambda x: self.target.logp(x, often=True), z, data, sets)

    def gradient(self, z: np.ndarray, data: np.ndarray, sets: np.ndarray) -> np.ndarray:
        return self.each(lambda x: self._slope(*self.target.space.split(x))[0], z, data, sets)

    @cached_property
    def _slope(self) -> Accelerated:
        inputs = self.target.terms.inputs
        own = gradient(self.target.total, inputs[: len(self.base.space.variables)], costly=True)
        return Accelerated(inputs, [nodes.concat(own)], _GRADIENTS)

    def values(
        self, z: np.ndarray, data: np.ndarray, sets: np.ndarray, rng: np.random.Generator
    ) -> tuple[Values, np.ndarray]:
        """The kept variables, and the log Jacobian of the flat space."""
        space, shapes = self.target.space, [x.shape for x in self._values.outputs]

        def both(points: np.ndarray) -> np.ndarray:
            found = [*self._values(*space.split(points), rng=rng), space.log_jacobian(points)]
            return np.vstack([x.reshape(-1, points.shape[-1]) for x in found])

        ends = np.cumsum([x.size for x in self._values.outputs])
        *parts, jacobian = np.split(self.each(both, z, data, sets), ends)
        triples = zip(self._kept, parts, shapes, strict=True)
        return {name: x.reshape(*shape, z.shape[-1]) for name, x, shape in triples}, jacobian[0]

    @cached_property
    def field(self) -> Field | None:
        """The latents given a few scales, if the model has both. Its scales end with the data."""
        structure = Structure.of(self.base)
        scales = structure.mask(structure.hyperparameters)
        if 0 < scales.sum() <= MOST_SCALES and not scales.all() and not structure.is_bilinear:
            with suppress(NoGradient, OverBudget):
                return Field(self.target, np.pad(~scales, (0, self.target.space.dim - self.dim)))
        return None
