"""Measures what metering costs.

Run `python -m benchmarks --help`. The method is in docs/explanation/performance.md.
"""
