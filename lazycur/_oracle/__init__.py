"""Access to a matrix: its chunk grid, what reading costs, and how reads are carried out."""
