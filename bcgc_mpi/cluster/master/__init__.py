"""Rank 0's side of the cluster. Start at `members.py` and `rounds.py`."""
