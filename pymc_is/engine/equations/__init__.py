"""Differential equations for whole batches of points: see docs/methods/equations.md."""
