"""What we need of torch itself: devices, random generators, and tensors' bytes."""
