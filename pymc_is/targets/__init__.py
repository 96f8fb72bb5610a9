"""A PyMC model as a log density on a flat, unconstrained space."""
