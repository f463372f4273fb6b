"""The pool-structured AMPA, NMDA and GABA attractor network."""
