"""A mode and the curvature there, and the factorisation of a sum of squares."""
