"""Progressive hedging over bundles of scenarios. It proposes first stages and proves Lagrangian bounds.

The Benders search makes the solutions, so they keep every row and chance constraint whatever the bundles relax.
"""
