"""The proven bound on the error. docs/method.md has the proofs."""
