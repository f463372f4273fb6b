"""From a circuit to a labelled result."""
