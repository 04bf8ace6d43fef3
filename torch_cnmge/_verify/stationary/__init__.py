"""Whether a point is a saddle or a root."""
