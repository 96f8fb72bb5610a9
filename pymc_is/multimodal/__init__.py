"""Find a density's modes, and how much may still be unseen. docs/modes.md explains how."""
