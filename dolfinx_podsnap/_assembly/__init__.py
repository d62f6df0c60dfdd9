"""From UFL to matrices and loads."""
