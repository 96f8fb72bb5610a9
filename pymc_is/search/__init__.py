"""Find a sampler. Start at `policy`, whose tables say which stage is tried when.

`stages` has the loop that runs a table, and `conditions` the tests in its rows. The other files
have the stages, which hand a `task` to methods in `adaptation`, `annealing` and `rare_events`.
"""
