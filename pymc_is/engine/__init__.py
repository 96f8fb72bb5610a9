"""Evaluate PyTensor graphs on many points at once. Other parts use only the names below.

    graph -> `lowering` -> nodes (`ir`) -> `passes` -> `autodiff` -> `backends`

`function` takes a graph through the first stages, and `verification` holds the result against
PyMC's own values. Every array carries the points on its last axis, so that inner loops run over
the points and use vector instructions.
"""

from pymc_is.engine.autodiff import rounding
from pymc_is.engine.autodiff.approximate import ApproximateGradient, ApproximateGradients
from pymc_is.engine.autodiff.reverse_mode import NoGradient, gradient, joined_gradient
from pymc_is.engine.autodiff.sparse import Entries, sparse_jacobian
from pymc_is.engine.backends.accelerated import Accelerated
from pymc_is.engine.backends.llvm.ir import LANES
from pymc_is.engine.backends.llvm.routine import Routine
from pymc_is.engine.backends.llvm.steps import subroutine
from pymc_is.engine.backends.llvm.triangular import Triangle
from pymc_is.engine.backends.numpy_program import Program
from pymc_is.engine.equations.solvers import (
    refuse_closed_over,
    solutions_in,
    solved_finely,
    unsolved,
)
from pymc_is.engine.function import Batched, as_tensor, data_of, is_opaque
from pymc_is.engine.identity import has_black_box, structure, variables_in
from pymc_is.engine.ir import linalg, nodes, strays
from pymc_is.engine.ir.lookups import take_by_point
from pymc_is.engine.ir.nodes import Node, apply, const
from pymc_is.engine.ir.rewriting import merge_duplicates, rebuilt, rewritten
from pymc_is.engine.loops import State, recurrence
from pymc_is.engine.lowering.indexing import INDEX_CURE
from pymc_is.engine.passes.assumptions import unchecked
from pymc_is.engine.passes.stable_forms import stable_form
from pymc_is.engine.passes.sums import grand_total

__all__ = [
    "Accelerated",
    "ApproximateGradient",
    "ApproximateGradients",
    "Batched",
    "Entries",
    "INDEX_CURE",
    "LANES",
    "NoGradient",
    "Node",
    "Program",
    "Routine",
    "State",
    "Triangle",
    "apply",
    "as_tensor",
    "const",
    "data_of",
    "gradient",
    "grand_total",
    "has_black_box",
    "is_opaque",
    "joined_gradient",
    "linalg",
    "merge_duplicates",
    "nodes",
    "rebuilt",
    "recurrence",
    "refuse_closed_over",
    "rewritten",
    "rounding",
    "solutions_in",
    "solved_finely",
    "sparse_jacobian",
    "stable_form",
    "strays",
    "structure",
    "subroutine",
    "take_by_point",
    "unchecked",
    "unsolved",
    "variables_in",
]
