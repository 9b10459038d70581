"""The machine that a real rank runs on: its launcher, cores, threads and memory files."""
