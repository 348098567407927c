"""The parts of benchmark.py. heuristics.py shares its cases."""
