"""Whether a point is a minimum, a saddle or a root."""
