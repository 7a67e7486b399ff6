"""What runs the stages: the supervisor, its children, their watchdogs, sockets and metrics."""
