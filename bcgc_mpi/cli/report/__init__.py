"""The report on runs, and the charts."""
