"""One model fitted to many data sets at once: see docs/methods/many.md."""
