"""Moves organizations in from a CSV file, and out to one."""
