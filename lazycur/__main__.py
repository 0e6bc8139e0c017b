"""``python -m lazycur``."""

import sys

from lazycur._cli import main

sys.exit(main())
