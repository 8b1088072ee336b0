"""Reads the books."""
