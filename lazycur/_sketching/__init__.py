"""Random draws of rows and columns, and products with the whole matrix."""
