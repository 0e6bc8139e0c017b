"""Parts that methods and cores share: goals, held-out tests, regularised fits, streaming."""
