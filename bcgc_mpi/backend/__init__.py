"""What we need of torch itself: devices, random generators, threads and pickled tensors."""
