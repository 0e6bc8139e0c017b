"""Cross approximation on single rows and columns."""
