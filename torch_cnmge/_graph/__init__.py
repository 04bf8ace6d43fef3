"""One recorded call of a function, and its translation into a small core set of operations."""
