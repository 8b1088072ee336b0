"""Measures what metering costs. Run `python -m benchmarks --help`; the method is in docs/performance.md."""
