"""Files: networks, saved results and trial tables."""
