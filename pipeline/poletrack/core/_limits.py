"""The sizes of window that can be solved."""

MIN_WINDOW = 16
MAX_WINDOW = 16_384
"""The most samples that one window hands to the solver, counted after a band's decimation."""

MAX_CHANNELS = 256
"""Of a joint stream."""
