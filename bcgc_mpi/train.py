"""`mpirun python -m bcgc_mpi.train`, which `bcgc train` starts."""

import sys

from bcgc_mpi.cli.train import main
from bcgc_mpi.cluster import process

if __name__ == "__main__":
    process.run_program(main, sys.argv[1:])
