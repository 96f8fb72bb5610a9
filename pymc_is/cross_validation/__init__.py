"""Score the folds of `loo`, each by the cheapest method that serves."""
