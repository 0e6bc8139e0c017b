"""Results, and the format that they are saved in."""
