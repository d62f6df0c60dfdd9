"""What users hold: thin faces over the stages' records."""
