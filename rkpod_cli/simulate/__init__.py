"""Simulated data with known clusters."""
