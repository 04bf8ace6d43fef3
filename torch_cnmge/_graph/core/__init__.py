"""The small set of operations that every recorded operator is rewritten in, for one lane."""
