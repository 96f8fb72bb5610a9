"""Samplers yield blocks of weighted draws. The search makes one, and `importance` consumes it.

`direct` draws from a density and `annealed` runs particles. The `wrappers` take any sampler, and
deal its draws among copies, add their latents, or cut them to an event; `strata` join several.
"""
