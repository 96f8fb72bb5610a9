"""One sparse Gaussian for many latents given a few hyperparameters, as in INLA and TMB.

    `paths` -> `precision` -> `elimination` -> `cholesky` -> `gaussian`

docs/methods/fields.md has the method.
"""
