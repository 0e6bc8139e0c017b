"""The public functions, one a file: check the arguments, plan, run, wrap the result."""
