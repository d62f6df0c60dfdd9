"""What several demos share. These are not demos."""
