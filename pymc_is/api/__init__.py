"""The public calls that draw, one to a file. Those that read a result are in `results`."""
