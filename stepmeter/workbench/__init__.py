"""What `stepmeter dev` runs on the local servers. The demo starts the same things."""
