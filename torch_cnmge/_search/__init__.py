"""The default search. docs/method.md describes it, and defines the terms used here.

Start with `default.py`, which runs one generation. `plan.py` and `profiles.py` size it.
"""

from .base import Answer, Search
from .pool import Pool
