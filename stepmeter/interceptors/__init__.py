"""The interceptors that the plugin adds to clients, workflows and activities."""
