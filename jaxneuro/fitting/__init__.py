"""Likelihoods, fits, comparisons and recovery, for any learner."""
