"""Evaluate PyTensor graphs on many points at once, with NumPy and no compiler.

A graph is lowered to a small language of fixed-shape nodes (`nodes`, `lowering`), simplified
(`simplify`), differentiated (`gradient`) and run (`program`). Every array carries the points
on its last axis, so NumPy's inner loops run over the points and use vector instructions.
"""
