"""Charts, the HTML report and Chrome traces. Needs neither torch nor MPI."""
