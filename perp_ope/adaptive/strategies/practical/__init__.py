"""The default experiment: one pooled model, variance-aware bounds and one design a round."""
