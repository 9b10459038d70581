"""The run folder: writing it, reading it back, and the report."""
