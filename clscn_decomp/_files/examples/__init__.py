"""Making instances and their scenarios."""
