"""Queues whose service time has a rational transform, or is given one."""
