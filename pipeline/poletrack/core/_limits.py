"""Limits on the size of a window that the solver accepts."""

MIN_WINDOW = 16
"""The minimum number of samples in a window."""
MAX_WINDOW = 16_384
"""The maximum number of samples in a window, counted after any decimation for a band."""

MAX_CHANNELS = 256
"""The maximum number of channels in a joint stream, whose channels are fitted together."""
