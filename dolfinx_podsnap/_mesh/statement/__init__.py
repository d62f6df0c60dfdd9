"""The problem as the user states it in UFL, and the checks on it."""
