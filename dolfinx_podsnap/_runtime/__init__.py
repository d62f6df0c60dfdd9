"""The plant, the estimator and the controller, and their export. None of it needs a mesh."""
