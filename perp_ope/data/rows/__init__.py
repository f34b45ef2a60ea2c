"""From a table's cells to checked, integer-coded episodes and counts, on one machine or many."""
