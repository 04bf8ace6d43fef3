"""Running a function on many lanes: as machine code, in torch, or one point at a time."""
