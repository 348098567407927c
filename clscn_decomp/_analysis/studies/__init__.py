"""What an analyst does around a solve: price a given design, reverse each choice, and compare with baselines."""
