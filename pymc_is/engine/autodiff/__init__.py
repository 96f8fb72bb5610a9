"""Derivatives of nodes, which are nodes again."""
