"""A control problem with no mesh in sight: a system in space and a task in time."""
