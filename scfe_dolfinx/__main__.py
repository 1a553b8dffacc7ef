"""`python -m scfe_dolfinx` is `scfe`."""

import sys

from scfe_dolfinx.cli import main

sys.exit(main())
