"""One trial of a spiking network, step by step."""
