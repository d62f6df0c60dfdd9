"""From UFL to compiled forms, matrices and NumPy formulas."""
