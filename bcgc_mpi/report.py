"""`python -m bcgc_mpi.report`, which is `bcgc report`."""

import sys

from bcgc_mpi.cli.flags import run
from bcgc_mpi.cli.report.command import main

if __name__ == "__main__":
    sys.exit(run(main, sys.argv[1:]))
