"""The methods for positive semidefinite matrices."""
