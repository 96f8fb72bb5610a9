"""Rewrites of nodes into forms that are cheaper, or more stable."""
