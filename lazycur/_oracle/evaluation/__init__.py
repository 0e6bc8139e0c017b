"""Evaluating a function sparingly: no entry twice, in calls of bounded size."""
