"""The reduced basis: a rational Krylov space, its POD, and the certificate of its residuals."""
