"""What the demos of the paper share: its problems, its printed figures, the runs and the report."""
