"""`python -m robustq` is the `robustq` command."""

import sys

from ._cli.main import main

sys.exit(main())
