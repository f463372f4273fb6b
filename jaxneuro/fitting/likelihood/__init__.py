"""A learner bound to data, and its likelihood."""
