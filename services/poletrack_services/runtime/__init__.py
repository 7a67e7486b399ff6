"""The infrastructure of the service's stages: supervisor, watchdogs, sockets and metrics."""
