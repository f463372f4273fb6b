"""The published studies: for each, its set-up, its figures and its claims."""
