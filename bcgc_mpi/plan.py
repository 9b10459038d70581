"""`python -m bcgc_mpi.plan`, which is `bcgc plan`."""

import sys

from bcgc_mpi.cli.flags import run
from bcgc_mpi.cli.plan import main

if __name__ == "__main__":
    sys.exit(run(main, sys.argv[1:]))
