"""Measured arrivals."""
