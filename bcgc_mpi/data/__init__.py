"""From files to arrays: tables, traces, npz, LIBSVM and IDX. Needs neither torch nor MPI."""
