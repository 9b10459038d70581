"""A job of real MPI ranks: its transport, its start and its end."""
