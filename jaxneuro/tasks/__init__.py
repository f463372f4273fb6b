"""Tasks, each of which serves every agent that can play it."""
