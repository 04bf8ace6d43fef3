"""The objective layer: the one gate to the user's function."""
