"""What other libraries' models need beyond the PyMC model inside them."""
