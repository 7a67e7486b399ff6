"""The lengths of window that the kernels are compiled for."""

MIN_WINDOW = 16
MAX_WINDOW = 16_384
"""The most samples that one window hands to the solver, counted after a band's decimation."""
