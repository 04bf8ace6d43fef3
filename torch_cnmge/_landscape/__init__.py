"""Searches for whole sets of stationary points or roots, and the paths between them."""
