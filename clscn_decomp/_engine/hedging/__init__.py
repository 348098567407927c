"""Progressive hedging (Rockafellar and Wets 1991) over bundles of scenarios.

It proposes first stages and proves Lagrangian bounds. The Benders search turns the proposals into solutions, so these
keep every row and chance constraint, whatever the bundles relax.
"""
