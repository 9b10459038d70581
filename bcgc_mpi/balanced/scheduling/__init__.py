"""Sharing a step's batch among workers by their speed. Needs no MPI, no torch and no clock."""
