"""Step 6: the POD."""
