"""A user's function or event, on batches of draws."""
