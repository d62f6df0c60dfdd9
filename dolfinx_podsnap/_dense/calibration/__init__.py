"""Fitting parameters to measured runs, with standard errors that allow for correlated noise."""
