"""The proven bound on the error. docs/theory/method.md has the proofs."""
