"""Stationary point processes: streams of arrivals or of service times."""
