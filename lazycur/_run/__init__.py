"""What every run shares: its arguments, its progress, its attempts and its report."""
