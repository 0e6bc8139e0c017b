"""Compressing rows as they stream past."""
