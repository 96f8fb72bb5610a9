"""Integrate out latents that are independent, in small groups, given the shared variables.

All groups take their k-th candidate at once, so K candidates cost K evaluations of the terms.
docs/methods/integrating.md explains the method.
Candidates have the axes (group, member, candidate, point).
"""
