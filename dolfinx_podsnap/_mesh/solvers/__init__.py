"""Solving with the assembled matrices: shifted systems and time steps."""
