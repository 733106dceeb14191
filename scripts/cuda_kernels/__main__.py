"""Names on the command line choose among the cases, such as "neural"."""

import sys

from .checking import main

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
