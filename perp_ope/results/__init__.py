"""What `evaluate`, `plan`, `rehearse` and an experiment return."""
