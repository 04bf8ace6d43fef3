"""The sets of problems, each with its known answers."""
