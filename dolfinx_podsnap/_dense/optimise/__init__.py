"""Optimisers for the time-discrete linear-quadratic problem: step 7 of the paper's algorithm."""
