"""Running `hierarchical`: its points, its survey, and its attempts."""
