"""Choosing rows and columns, holding them, and the cores that join them."""
