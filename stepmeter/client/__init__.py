"""What runs on a Temporal client: `invoke` and the stream reader."""
