"""Steps 1 to 4 of the paper's algorithm: a space-time problem, and the time grid that it gives."""
