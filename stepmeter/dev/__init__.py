"""PostgreSQL and Temporal on this machine, from the wheels of the `dev` extra."""
