"""A user's two-stage program: as stated and checked (`program`), and in the forms that the methods solve."""
