"""`python -m felod_dolfinx` is the `felod` command."""

import sys

from felod_dolfinx.command.main import main

sys.exit(main())
