"""Find a proposal. `policy` says which method is tried when; each method has its own file."""
