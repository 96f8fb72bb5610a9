"""The equal-weight draws as PyMC's `MultiTrace`, for `return_inferencedata=False`."""

import pymc as pm
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray

from pymc_is import _compat


def as_multitrace(idata: _compat.InferenceData, model: pm.Model) -> MultiTrace:
    posterior, chains = _compat.groups_of(idata)["posterior"], []
    draws = {str(name): x.values for name, x in posterior.data_vars.items()}
    for chain in range(posterior.sizes["chain"]):
        # With these given, PyMC compiles no function to record draws by.
        trace = NDArray(
            model=model,
            vars=[model[name] for name in draws if name in model.named_vars],
            fn=lambda **_: [],
            var_shapes={name: x.shape[2:] for name, x in draws.items()},
            var_dtypes={name: x.dtype for name, x in draws.items()},
        )
        trace.varnames, trace.samples = list(draws), {k: x[chain] for k, x in draws.items()}
        trace.chain, trace.draws = chain, posterior.sizes["draw"]
        trace.draw_idx = trace.draws
        chains.append(trace)
    return MultiTrace(chains)
