"""The perp-ope REST service and its client."""
