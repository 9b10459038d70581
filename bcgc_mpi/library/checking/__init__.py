"""Passes on rank 0 that test what no look can: a declared cut, and what differs between ranks."""
