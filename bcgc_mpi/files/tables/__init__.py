"""From a table, however it was saved, to columns. Needs neither torch nor MPI."""
