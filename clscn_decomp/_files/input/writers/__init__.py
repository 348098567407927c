"""Typed tables written out again, in one clean form."""
