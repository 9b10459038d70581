"""`mpirun python -m bcgc_mpi.sweep`, which `bcgc sweep` starts."""

import sys

from bcgc_mpi.cli.sweep import main
from bcgc_mpi.cluster import process

if __name__ == "__main__":
    process.run_program(main, sys.argv[1:])
