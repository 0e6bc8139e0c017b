"""The pass engine: SVDs, PCAs and CURs from reading every chunk, or a sample of strips."""
