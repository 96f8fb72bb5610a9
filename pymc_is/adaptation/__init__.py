"""Fit a proposal to a target, on pilot draws that no final estimate uses."""
