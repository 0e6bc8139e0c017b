"""The entry points: check the arguments once, choose, run, estimate, wrap."""
