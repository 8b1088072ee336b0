"""The life of a step: its quote, its admission and its charge."""
