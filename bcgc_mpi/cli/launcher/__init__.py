"""Starting MPI jobs: the right mpirun, with the flags that it needs."""
