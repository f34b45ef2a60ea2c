"""Cross-fitted doubly robust estimation on raw features. Only this package uses scikit-learn."""
