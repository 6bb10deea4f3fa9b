"""Simulation, as a check on exact and approximate answers."""
