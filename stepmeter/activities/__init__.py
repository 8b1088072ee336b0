"""The plugin's activities. They unpack their argument and call a service."""
