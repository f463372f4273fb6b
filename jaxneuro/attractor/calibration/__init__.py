"""Parameters that give wanted rates."""
