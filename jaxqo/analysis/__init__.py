"""Simulation, frequency responses, norms and error bounds."""
