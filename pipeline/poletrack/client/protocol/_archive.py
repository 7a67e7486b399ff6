"""What the archive's writer and its readers agree on."""

APPLICATION_ID = int.from_bytes(b"pole")
ARCHIVE_VERSION = 3

ROWS_A_MESSAGE = 1 << 20
"""A row's ``id`` is its message's number times this, plus its place there."""
