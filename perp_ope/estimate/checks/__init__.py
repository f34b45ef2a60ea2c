"""Tests of what the estimators assume, on integer-coded data. `diagnostics` puts them in words."""
