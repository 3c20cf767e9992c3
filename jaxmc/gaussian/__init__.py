"""The search for a mode, and the factorisations."""
