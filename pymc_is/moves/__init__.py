"""Markov kernels for a whole array of particles: arrays and callables in, arrays out."""
