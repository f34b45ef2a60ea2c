"""Integer-coded models, dynamic programming and the simulator."""
