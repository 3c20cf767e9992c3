"""Envelopes of posteriors that many rows have made nearly normal. docs/tall.md has the proof.

`radial` draws under a quadratic bound in each of some nested shells, whatever that comes from.
For a regression it comes from `rows` and `others`, and `race` rejects after reading a few rows.
"""
