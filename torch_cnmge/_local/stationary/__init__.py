"""Lanes that seek zeros of a gradient or a residual, whatever their index."""
