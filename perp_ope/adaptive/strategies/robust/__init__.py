"""Robust mode: an A/B/n test in which every candidate is scored on every episode."""
