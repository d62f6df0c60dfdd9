"""What a solution must keep to. Each kind of constraint is a file."""
