"""The same problem on the space of the next degree, and what that tells of the mesh."""
