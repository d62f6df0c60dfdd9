"""The one adaptive loop: solve a small problem, split its error by cause, and refine."""
