"""Importance sampling, which does not assume a Markov state, and so is the cross-check."""
