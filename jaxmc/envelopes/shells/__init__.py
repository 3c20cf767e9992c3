"""Envelopes of posteriors that many rows have made nearly normal. docs/tall.md has the proof.

`radial` draws under a quadratic bound in each of some nested shells, whatever that comes from.
"""
