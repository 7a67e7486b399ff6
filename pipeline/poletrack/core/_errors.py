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


class IncompleteFitWarning(UserWarning):
    """More than noise is left unexplained, so modes are missing and those found may be off.

    Examples
    --------
    Noise that dies away is not the steady noise that one window is taken to hold:

    >>> import warnings
    >>> samples = np.random.default_rng(0).normal(size=512) * np.exp(-np.arange(512) / 200)
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     modes = poletrack.find_modes(samples)
    >>> [warning.category.__name__ for warning in caught]
    ['IncompleteFitWarning']
    """


class ServiceError(PoletrackError):
    """The input is sound, but a socket, a disk or another process failed."""
