"""`python -m fftcls`."""

import sys

from fftcls.cli import main

if __name__ == "__main__":
    sys.exit(main())
