"""A plan's service beyond its own scenarios: estimating it, measuring it, and buying it with a given confidence."""
