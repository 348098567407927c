"""Lagrangian decomposition: a bound and a good first stage from blocks that are solved apart. See docs/blocks.md."""
