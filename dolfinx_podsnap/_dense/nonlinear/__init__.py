"""Nonlinear equations on a few modes and quadrature points, and their optimiser."""
