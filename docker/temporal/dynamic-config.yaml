# The server does not start without a dynamic configuration file.
system.enableActivityEagerExecution:
  - value: true
