"""Latent variables drawn from a Gaussian approximation, given the other variables."""
