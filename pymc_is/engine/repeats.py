"""Find the data rows at which an elementwise expression is bound to be equal."""

from collections.abc import Iterator

import numpy as np

from pymc_is.engine.nodes import Node


def distinct_rows(x: Node, most: int) -> tuple[np.ndarray, np.ndarray] | None:
    """One row of each kind and the kind of each row, or None if there are over `most` kinds."""
    first, kinds = np.zeros(1, int), np.zeros(x.size, int)
    for column in _columns(x):
        if (column == column[first][kinds]).all():
            continue
        values, labels = np.unique(column, return_inverse=True, equal_nan=False)
        if len(values) > most:
            return None
        _, first, kinds = np.unique(
            kinds * len(values) + labels, return_index=True, return_inverse=True
        )
        if len(first) > most:
            return None
    return first, kinds


def _columns(x: Node) -> Iterator[np.ndarray]:
    """All that tells one row of the vector `x` from another."""
    stack, seen = [x], {x}
    while stack:
        node = stack.pop()
        if node.size == 1:
            continue
        if node.op == "map":
            stack.extend(arg for arg in dict.fromkeys(node.args) if arg not in seen)
            seen.update(node.args)
        elif node.op == "linear":
            yield from node.param.T
        else:
            yield node.param if node.op in ("const", "take") else np.arange(x.size)
