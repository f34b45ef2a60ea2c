"""The estimators that fit a tabular Markov model: `difference`, `paper` and `model`."""
