"""The balanced step: the master half."""
