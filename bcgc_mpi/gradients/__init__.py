"""Forward and backward passes, and their sums."""
