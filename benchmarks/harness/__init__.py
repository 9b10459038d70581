"""What the benchmarks share. The scripts that users start are one folder up."""
