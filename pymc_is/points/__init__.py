"""Points of the unit cube, of shape (coordinates, points): independent, Sobol or stratified."""
