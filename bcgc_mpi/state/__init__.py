"""All that a loss can reach: finding it, seeing it change, and keeping workers like rank 0."""
