"""The models that tests and benchmarks share, with their exact or reference values."""
