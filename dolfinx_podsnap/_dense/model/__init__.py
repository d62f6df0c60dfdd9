"""A linear control problem without a mesh: a `System` in space and a `Task` in time."""
