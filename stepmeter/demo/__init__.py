"""What `stepmeter demo` runs."""
