"""What a formula learns from a table: its response, its columns and its groups."""
