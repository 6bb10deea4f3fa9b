"""Single-server queues, solved exactly."""
