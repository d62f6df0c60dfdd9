"""Functions of time: piecewise polynomials, their fitting, grids and schemes."""
