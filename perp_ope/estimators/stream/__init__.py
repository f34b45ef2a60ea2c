"""Long-run means a step from one endless run: Differences-in-Q, and switchbacks."""
