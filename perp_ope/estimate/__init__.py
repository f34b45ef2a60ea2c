"""Estimators, their uncertainty and their checks, on integer-coded data."""
