"""Descent under constraints, and the tests of a constrained minimum."""
