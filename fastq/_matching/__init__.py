"""Small models that match the moments and correlations of larger ones."""
