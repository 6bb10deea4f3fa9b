"""Networks of queues, solved node by node."""
