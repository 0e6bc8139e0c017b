"""Hierarchical matrices: the tree, the sampling of rows, nested bases, and their factorisation."""
