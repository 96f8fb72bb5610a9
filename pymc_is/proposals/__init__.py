"""Things that map points of the unit cube to draws, and give the log density of those."""
