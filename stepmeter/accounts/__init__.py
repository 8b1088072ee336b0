"""Organizations, their allowances, keys, models and prices."""
