"""Batch evaluation: from tables to a labelled result."""
