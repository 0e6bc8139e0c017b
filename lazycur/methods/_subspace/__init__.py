"""Subspace sampling."""
