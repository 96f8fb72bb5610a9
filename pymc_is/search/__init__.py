"""Find a proposal. Start at `policy`, which says which method is tried when.

`request` reads the user's `proposal` argument. `fitting`, `chains` and `events` hand a `task` to
the methods in `adaptation`, `annealing` and `rare_events`, which know nothing of each other.
"""
