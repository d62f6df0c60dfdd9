"""Files for other programs and for later runs."""
