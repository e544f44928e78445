"""What a user sees of a run: its progress bar, and numbers as people write them."""
