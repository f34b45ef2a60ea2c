"""Tests of what the estimators assume. `checks` runs them and puts them in words."""
