"""Find a proposal.

- `policy` says which method is tried when. Start there.
- Each method has a file of its name, works on arrays and callables, and knows no other method.
- `steps` hands a model to the methods, for `policy`. `argument` reads the user's `proposal`.
- `task`, `objective`, `mixtures` and `candidates` hold the values that are passed around: the
  request, the density to fit, the family that is fitted, and a fit with its pilot.
"""
