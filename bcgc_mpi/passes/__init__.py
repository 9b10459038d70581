"""A forward and backward pass: its samples, its loss, and the sums of its gradients."""
