"""Target policies, from the forms that users write to tables of probabilities."""
