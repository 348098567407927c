"""Errors, options, tolerances and small helpers, which every other package may use."""
