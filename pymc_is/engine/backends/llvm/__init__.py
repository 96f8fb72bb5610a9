"""Compile nodes to machine code, through the LLVM that PyTensor's Numba brings along.

A vector register holds one element of eight points, so every operation is vectorized whatever
its shape, and a point's result does not depend on its neighbours. Nodes become flat `steps`,
which `fusing` gathers into few loops and `emitting` writes out. No optimizer runs, so a model
takes a tenth of a second. A `routine` runs without Python's lock.
"""
