"""What an experiment would cost, and simulated platforms to try it on."""
