"""The contenders' workers. The sandbox imports a workflow's module for each run, so each has a small one."""
