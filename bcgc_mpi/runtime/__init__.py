"""Master, worker and their messages."""
