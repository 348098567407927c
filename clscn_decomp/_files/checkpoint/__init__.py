"""Checkpoints: what a solve keeps on disk as it goes, so that another can go on from there."""
