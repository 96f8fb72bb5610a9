"""Ways to fit a density, one to a file, on arrays and callables.

They share the density to fit (`objective`), the family that is fitted (`mixtures`), and a fit with
its pilot (`candidates`).
"""
