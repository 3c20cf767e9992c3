"""`python -m jaxmc` is the `jaxmc` command."""

import sys

from jaxmc.runner.cli import main

if __name__ == "__main__":
    sys.exit(main())
