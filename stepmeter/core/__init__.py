"""Plain types and errors, which import nothing else of ours."""
