"""Find a density's modes, and how much may still be unseen. docs/methods/modes.md explains how."""
