"""One PyMC distribution on its own: its density, quantiles, draws and total mass."""
