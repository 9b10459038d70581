"""`python -m bcgc_mpi.predict`, which is `bcgc predict`."""

import sys

from bcgc_mpi.cli.flags import run
from bcgc_mpi.cli.predict import main

if __name__ == "__main__":
    sys.exit(run(main, sys.argv[1:]))
