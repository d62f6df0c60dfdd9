"""Reduced models that depend on parameters, with their bounds and their estimated errors."""
