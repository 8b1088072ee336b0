"""PostgreSQL and Temporal on this machine: its own if it has them, else from conda-forge."""
