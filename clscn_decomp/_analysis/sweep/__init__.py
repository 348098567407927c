"""A solve for each point of a grid of service levels, carbon and risk terms, in which the points help each other."""
