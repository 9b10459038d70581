"""A worker's side of the cluster: its connection, and the running of its passes."""
