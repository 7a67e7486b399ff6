"""Constants of the archive's format, which its writer and its readers share."""

APPLICATION_ID = int.from_bytes(b"pole")
ARCHIVE_VERSION = 3

ROWS_A_MESSAGE = 1 << 20
"""The multiplier in a row's id: ``id = message number * ROWS_A_MESSAGE + index in the message``."""
