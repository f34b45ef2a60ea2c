"""Policies that give probabilities for a log's rows, and have no table over states."""
