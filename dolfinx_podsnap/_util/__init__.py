"""Checks of arguments, errors, reports and threads."""
