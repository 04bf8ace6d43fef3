"""The core set: the few operations in which every recorded operator is rewritten, for one lane.

Pointwise operations stay lazy expressions (`values`), and views only change where those load from
(`moves`). Everything else is a statement that fills a buffer (`loops`).
"""
