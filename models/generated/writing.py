"""The same model written with plain tensors, or with `pymc.dims` as far as that reaches."""

import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt


def library_of(rng):
    return pmd if rng.random() < 0.2 else pm


def label(library):
    return "dims" * (library is pmd)


def plain(x):
    return x.values if hasattr(x, "dims") else x


def observe(library, likelihood, eta, a, y):
    if library is pmd and hasattr(pmd, likelihood.family):
        arguments = likelihood.arguments(pmd.math, eta, a)
        observed = pmd.as_xtensor(y, dims=("row",))
        return getattr(pmd, likelihood.family)("y", **arguments, observed=observed, dims="row")
    arguments = likelihood.arguments(pt, plain(eta), plain(a))
    return getattr(pm, likelihood.family)("y", **arguments, observed=y, dims="row")


def effects(library, name, mu, tau, centred, dim="group"):
    if centred:
        return library.Normal(name, mu, tau, dims=dim)
    return library.Deterministic(name, mu + tau * library.Normal(f"{name}_z", dims=dim), dims=dim)
