"""Results as terminal tables, CSV, figures and HTML."""
