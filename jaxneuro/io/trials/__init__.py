"""From tables to trials: roles, subjects, blocks and codes."""
