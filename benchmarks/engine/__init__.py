"""Benchmarks of machine code: its speed, what building it costs, and where it runs."""
