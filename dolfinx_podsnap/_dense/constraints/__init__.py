"""Box constraints on the controls (bounds), state constraints (limits), and their projections."""
