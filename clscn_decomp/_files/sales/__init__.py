"""Scenarios from what users have: a sales history or a forecast, and tables of outages and of cost volatility.

`history` turns a file into series on a calendar, `statespace` fits them, and `projection` draws their future and tests
that on the past. `forecast` is the way from a forecast, `risks` draws the other tables, and `output` writes them all.
"""
