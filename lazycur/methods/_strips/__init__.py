"""Cross approximation on whole strips."""
