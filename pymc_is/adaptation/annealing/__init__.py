"""Prepare annealed importance sampling (Neal, 2001): warm up, survey the path, freeze both."""
