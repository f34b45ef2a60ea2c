"""Off-policy evaluation of a batch of logs: from tables to a labelled result."""
