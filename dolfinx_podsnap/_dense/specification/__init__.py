"""What an engineer asks for: quantities, limits on them, and objectives."""
