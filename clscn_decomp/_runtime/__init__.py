"""Ranks, cancellation, memory, and the monitor that says when a solve ends."""
