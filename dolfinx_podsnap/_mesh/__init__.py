"""The half that needs DOLFINx: from the user's UFL to matrices, loads and a reduced basis."""
