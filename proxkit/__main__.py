"""``python -m proxkit``."""

import sys

from proxkit.cli import main

if __name__ == "__main__":
    sys.exit(main())
