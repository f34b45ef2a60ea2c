"""From a table's cells to checked, integer-coded episodes and counts."""
