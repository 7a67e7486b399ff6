"""The processes and the command line of poletrack. Nothing here is a public Python interface."""
