"""Steps 1 to 4: the space-time problem, and the time grid that it gives."""
