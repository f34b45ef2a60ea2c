"""Several metrics on one log: ratios, guardrails, segments and caps."""
