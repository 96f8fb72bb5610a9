"""Markov kernels and their tuning, on arrays and callables."""
