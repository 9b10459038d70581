"""`python -m bcgc_mpi`, which is the command `bcgc`."""

import sys

from bcgc_mpi.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
