"""Code that runs inside workflows. It is deterministic, and imports only plain types."""
