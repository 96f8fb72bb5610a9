"""Ways to evaluate nodes: NumPy, machine code, and for whole graphs PyTensor or JAX."""
