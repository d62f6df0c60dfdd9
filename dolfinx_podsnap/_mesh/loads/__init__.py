"""From the user's data to loads ``Σ θ_q(t) F_q``, and the operators of a whole problem."""
