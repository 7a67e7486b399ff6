"""Follow the frequency and damping of oscillations in live signals.

The names in ``__all__``, here and in :mod:`poletrack.pade`, are the public interface. They load on
first use, so that a subscriber never pays for importing the solver.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from poletrack._errors import InputError, PoletrackError, ServiceError, SettingsError

if TYPE_CHECKING:
    from poletrack import pade
    from poletrack.client import Sender, Subscriber
    from poletrack.modes import classify_poles, find_modes
    from poletrack.stream import Tracker, analyze, synthesize

__all__ = [
    "InputError",
    "PoletrackError",
    "Sender",
    "ServiceError",
    "SettingsError",
    "Subscriber",
    "Tracker",
    "analyze",
    "classify_poles",
    "find_modes",
    "pade",
    "synthesize",
]

_HOMES = {
    "Sender": "client",
    "Subscriber": "client",
    "Tracker": "stream",
    "analyze": "stream",
    "classify_poles": "modes",
    "find_modes": "modes",
    "synthesize": "stream",
}


def __getattr__(name: str) -> Any:
    if name == "pade":
        return import_module("poletrack.pade")
    if name == "__version__":
        return import_module("importlib.metadata").version("poletrack")
    if name not in _HOMES:
        raise AttributeError(f"module 'poletrack' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"poletrack.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
