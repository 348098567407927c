"""Two-stage programs in SMPS (Gassmann and Kristjánsson 2008): a core in MPS, a time file and a stoch file."""
