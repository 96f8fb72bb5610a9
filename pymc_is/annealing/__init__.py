"""Annealed importance sampling (Neal, 2001).

`warmup` and `funnels` learn a start, `schedule` freezes the temperatures as a `proposal`, `sampler`
runs its particles into `storage`, and `diagnostics` judges them.
"""
