"""Light-traffic series and their summation."""
