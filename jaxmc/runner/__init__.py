"""Experiments from config files: the `jaxmc` command.

`config` reads a file. `plan` turns it into jobs, `drawing` spreads a job over the devices, and
`sweep` keeps the results in a `folder`. `methods` calls a user's own sampler. `script` runs the
other kind of config, a Python function.
"""

__all__: list[str] = []
