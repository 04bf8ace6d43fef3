"""Machine code for a graph of one lane. Each entry is a vector that holds it for several lanes."""
