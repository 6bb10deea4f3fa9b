"""Laws of times that are never negative."""
