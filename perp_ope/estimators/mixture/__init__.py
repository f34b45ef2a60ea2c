"""Doubly robust scores against a mixture of policies, each followed for a whole episode."""
