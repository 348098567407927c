"""One solve from start to end, and the analyses that are made of solves."""
