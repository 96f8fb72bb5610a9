"""Run a fitted model forwards, under new data or an intervention."""
