"""The calls that need a mesh."""
