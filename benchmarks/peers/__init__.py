"""The other solvers, each set up to do as well as it can."""
