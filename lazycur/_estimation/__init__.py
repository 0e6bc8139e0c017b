"""Test tiles, the error and its interval, and when to stop."""
