"""Weights, tails, errors and resampling: NumPy in, NumPy out."""
