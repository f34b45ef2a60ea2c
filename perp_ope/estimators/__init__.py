"""Off-policy estimators. Each takes a `Task` and gives an `Estimate`."""
