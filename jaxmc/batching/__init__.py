"""From a user's `vmap` and devices to a loop that sees all rows."""
