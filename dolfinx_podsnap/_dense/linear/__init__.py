"""The reduced linear problem, which joins the optimiser, the bound and refinement."""
