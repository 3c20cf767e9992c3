"""Envelopes of a density, and the loop that thins their proposals to draws."""
