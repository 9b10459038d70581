"""Reading and writing files: text, tables, traces, run folders and checkpoints."""
