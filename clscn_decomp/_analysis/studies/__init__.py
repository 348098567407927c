"""What an analyst does around a solve: price a given design, run what-ifs, reverse each decision, and compare."""
