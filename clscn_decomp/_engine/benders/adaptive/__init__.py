"""The subproblems of a two-stage program, in which each scenario has a recourse of its own."""
