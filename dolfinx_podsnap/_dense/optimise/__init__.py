"""Step 7: the optimum of a time-discrete problem."""
