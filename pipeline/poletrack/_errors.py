"""The exceptions. Each message names the cause and the cure."""


class PoletrackError(Exception):
    """The root of every error that poletrack raises on purpose."""


class InputError(PoletrackError, ValueError):
    """Samples, a file or a message cannot be used."""


class SettingsError(PoletrackError, ValueError):
    """An option is unknown, or its value is impossible."""


class ServiceError(PoletrackError):
    """The input is sound, but a socket, a disk or another process failed."""
