"""Adaptive experiments: ask for rollouts, take them in, stop at an ε-optimal policy."""
