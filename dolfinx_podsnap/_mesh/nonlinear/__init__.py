"""Nonlinear problems on the mesh: their forms, their residuals, and the growth of a basis."""
