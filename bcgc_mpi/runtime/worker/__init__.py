"""A worker's side of the protocol. Start at `Worker.serve`."""
