"""The representation: nodes of a fixed shape, and what each computes."""
