"""Published circuits, each with its protocol."""
