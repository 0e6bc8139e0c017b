"""Every automatic choice of a method, each with its reason."""
