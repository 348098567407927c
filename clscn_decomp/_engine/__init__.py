"""A two-stage stochastic program with joint chance constraints. Nothing here knows of supply chains."""
