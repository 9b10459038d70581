"""The self-check: what it compares, and what it says. It sits above the runtime."""
