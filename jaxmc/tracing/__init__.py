"""From a user's function to a program and its arrays, and the size of its rounding."""
