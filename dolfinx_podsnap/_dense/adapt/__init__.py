"""Refinement in time, until a goal is met."""
