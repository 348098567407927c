"""A result as one HTML page for a board, and as a workbook.

`page` gathers the figures of each section from the other modules, and `templates` holds the words and the markup.
Names from the user's tables reach the page only through Jinja's escaping, and its script writes them as text.
"""
