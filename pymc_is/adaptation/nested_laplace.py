"""Nested Laplace (Rue, Martino and Chopin, 2009), as a proposal.

A reparametrization writes the latents as their conditional Gaussian's mode plus its scale times
noise (`latents.gaussian`). A fit to the other coordinates' marginal, beside standard normal noise,
is then a proposal for all.
"""

from dataclasses import replace

import numpy as np

from pymc_is.adaptation.candidates import Candidate
from pymc_is.adaptation.mixtures import FlowMixture
from pymc_is.adaptation.objective import Objective
from pymc_is.latents.reparametrization import Reparametrization
from pymc_is.proposals.flow import Flow, Layout

_PILOT = 1024  # draws: enough to tell a good fit from a fair one


def joint(
    objective: Objective, reparam: Reparametrization, start: FlowMixture, rng: np.random.Generator
) -> tuple[Objective, Candidate]:
    """The objective in the new coordinates, and the candidate for it. `start` fits the marginal."""
    whole = objective.reparametrized(reparam)
    parts = tuple(replace(p, flow=_with_noise(p.flow, reparam.size)) for p in start.parts)
    return whole, Candidate.tried(whole, replace(start, parts=parts), _PILOT, rng)


def _with_noise(flow: Flow | None, size: int) -> Flow:
    """`flow`, followed by `size` independent standard normals."""
    if flow is None:
        return Flow.gaussian(np.zeros(size), np.eye(size))
    old, dim = flow.layout, flow.layout.dim + size
    factor = np.eye(dim)
    factor[: old.dim, : old.dim] = flow.factor
    layout = Layout(dim, old.linear, old.curved, old.crossed, old.shaped)
    wider = Flow.gaussian(np.pad(flow.centre, (0, size)), factor, layout)
    wider.coefficients[:, : old.dim, : len(old.terms)] = flow.coefficients
    return replace(wider, shape_parameters=flow.shape_parameters)
