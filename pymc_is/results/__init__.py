"""Build and read InferenceData, and report estimates from it."""
