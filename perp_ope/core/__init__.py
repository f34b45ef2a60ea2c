"""Arrays, labels, episodes and the sums that merge. Codes are integers from 0."""
