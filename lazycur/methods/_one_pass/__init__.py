"""One streaming pass."""
