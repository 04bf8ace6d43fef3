"""The search for the lowest mean of a random function. docs/minibatches.md describes it.

Start with `search.py`, which decides what runs next. `heat.py` races lanes, and `assessment.py`
judges the answer.
"""
