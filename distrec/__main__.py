"""python -m distrec, the same as the `distrec` script."""

import sys

from distrec.cli import main

sys.exit(main())
