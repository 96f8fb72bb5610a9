"""Samplers yield blocks of weighted draws. The search makes one, and `importance` consumes it.

`direct` draws from a density, and `annealed` runs particles, also in strata. The `wrappers` take
any sampler, and deal its draws among copies, add their latents, or cut them to an event.
"""
