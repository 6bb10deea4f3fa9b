"""Fitting a MAP to the queueing behaviour of a measured trace."""
