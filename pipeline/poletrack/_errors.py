"""The exceptions. Each message names the cause and the cure.

A message names a setting in backticks, as `rate` or `span=(0, 5)`. The commands show it as a flag.
"""


class PoletrackError(Exception):
    """The root of every error that poletrack raises on purpose.

    Examples
    --------
    >>> try:
    ...     poletrack.find_modes([1, 2, 3])
    ... except poletrack.PoletrackError as error:
    ...     print(error)
    3 samples are too few: a window needs at least 16
    """


class InputError(PoletrackError, ValueError):
    """Samples, a file or a message cannot be used."""


class SettingsError(PoletrackError, ValueError):
    """An option is unknown, or its value is impossible."""


class ServiceError(PoletrackError):
    """The input is sound, but a socket, a disk or another process failed."""
