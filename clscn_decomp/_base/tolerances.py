"""The tolerances that several layers must agree on, each with its reason. The verifier states its own."""

# Probabilities are compared with this slack, so that 16 of 20 equally likely scenarios meet 0.8.
PROBABILITY_TOLERANCE = 1e-9
# A cell is met within this share of max(1, its demand or returns): ten times the solver's own tolerance.
CELL_TOLERANCE = 1e-6
# The most by which a solution may break a row: twice the LP solver's tolerance, and a fifth of what `verify` allows.
ROW_TOLERANCE = 2e-7
# Far below the solver's own tolerance of 1e-7, a quantity is noise.
NEGLIGIBLE = 1e-9
# A value this near to a whole number counts as one.
INTEGRALITY = 1e-6
