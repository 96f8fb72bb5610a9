"""What a model's graph shows: which terms use which coordinates, and its latents and symmetries."""
