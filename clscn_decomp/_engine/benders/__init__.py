"""Benders decomposition of a stochastic program, as branch and cut. Start with `search.py`."""
