"""The processes and the command line of poletrack. Nothing here is a public Python interface."""

import gc

# Importing numba and scipy makes a million objects that all last. At the usual threshold, searching
# them for garbage takes a fifth of a stage's start.
gc.set_threshold(20_000)
