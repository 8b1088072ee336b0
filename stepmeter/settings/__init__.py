"""Configuration: what can be set, and where it is read from."""

from stepmeter.settings.layers import Settings

__all__ = ["Settings"]
