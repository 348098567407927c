"""The supply chain: the problem as arrays, its model, and the accounts of a plan."""
