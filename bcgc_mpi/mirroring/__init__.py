"""Keeps the state of each worker like that of rank 0."""
