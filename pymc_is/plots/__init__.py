"""Plots of results. They take their colours and fonts from the active Matplotlib style."""
