"""The service's processes and poletrack's command line. Nothing here is a public Python API."""
