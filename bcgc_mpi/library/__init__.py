"""What a script of the user's own calls: `connect`, the master, and checkpoints."""
