"""What is kept of a fit, and what is made of it: tables, predictions, checks and files."""
