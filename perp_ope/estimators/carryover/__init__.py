"""The carry-over estimator: the direct method, corrected for what the state misses."""
