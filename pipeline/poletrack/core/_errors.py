"""The exceptions and warnings of poletrack. Each message names the cause and the cure.

A message names a setting in backticks, as `rate` or `span=(0, 5)`. The command line rewrites such a
name as the corresponding flag.
"""


class PoletrackError(Exception):
    """The base class of every error that poletrack raises deliberately.

    Its subclasses are `InputError`, `SettingsError` and `ServiceError`.

    Examples
    --------
    >>> try:
    ...     poletrack.find_modes([1, 2, 3])
    ... except poletrack.PoletrackError as error:
    ...     print(error)
    3 samples are too few: a window needs at least 16
    """


class InputError(PoletrackError, ValueError):
    """Raised when samples, a file or a message cannot be used. It is also a `ValueError`."""


class SettingsError(PoletrackError, ValueError):
    """Raised when a setting is unknown or has an invalid value. It is also a `ValueError`."""


class IncompleteFitWarning(UserWarning):
    """Warns that the residual of a fit holds more than noise.

    Some modes may be missing from the result, and the reported modes may be inaccurate.

    Examples
    --------
    The fit of one window assumes stationary noise, so noise that dies away gives this warning:

    >>> import warnings
    >>> samples = np.random.default_rng(0).normal(size=512) * np.exp(-np.arange(512) / 200)
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     modes = poletrack.find_modes(samples)
    >>> [warning.category.__name__ for warning in caught]
    ['IncompleteFitWarning']
    """


class ServiceError(PoletrackError):
    """Raised when a socket, a disk or another process fails, although the input is valid."""
