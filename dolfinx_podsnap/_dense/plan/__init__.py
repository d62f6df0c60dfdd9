"""The best table of held controls for a reduced model, by stage-wise quadratic programmes."""
