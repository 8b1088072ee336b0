"""Runs metered steps while everything around them fails, then judges the charges.

See docs/explanation/faults.md.
"""
