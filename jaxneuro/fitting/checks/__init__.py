"""What is asked of a fit: comparison, prediction and recovery."""
