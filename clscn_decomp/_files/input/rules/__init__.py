"""What the tables mean: one module per subject, from typed columns to the arrays of a `Problem`."""
