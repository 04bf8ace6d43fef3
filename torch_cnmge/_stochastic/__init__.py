"""The search for the lowest mean of a random function. docs/minibatches.md describes it.

Start with `search.py`, which runs one stage after another. `stage.py` races the lanes of a stage,
`heats.py` decides when new starts get a heat, and `report.py` holds the answer with its verdict.
"""
