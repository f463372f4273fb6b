"""What acts on the membrane in the spiking step: one file a mechanism, with its state and its equation."""
