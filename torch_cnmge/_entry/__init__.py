"""The entry points: check arguments, build the objective, run a search, build the result."""
