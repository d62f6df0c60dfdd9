"""The work on the mesh for a model that serves all controls and a range of parameters."""
