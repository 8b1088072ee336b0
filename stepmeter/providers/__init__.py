"""Calls to model providers. This file imports nothing, so that the light modules here load no SDK."""
