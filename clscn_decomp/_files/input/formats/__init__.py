"""From files and in-memory tables to raw cells. Nothing here knows what the cells mean."""
