"""From a user's function to a program and its arrays, and what structure that program has."""
