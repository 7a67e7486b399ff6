"""Follow the frequency and damping of oscillations in live signals.

The names in ``__all__``, here and in :mod:`poletrack.pade`, are the public interface. They are
imported on first use, so that a program that only subscribes does not import the solver.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from poletrack.core import (
    IncompleteFitWarning,
    InputError,
    PoletrackError,
    ServiceError,
    SettingsError,
)

if TYPE_CHECKING:
    from poletrack import pade
    from poletrack._result import Result
    from poletrack._run import analyze, track
    from poletrack._tracker import Tracker
    from poletrack.client import Sender, Subscriber, acknowledge, export, status
    from poletrack.core import Signal
    from poletrack.estimate import classify_poles, find_modes
    from poletrack.files import read
    from poletrack.report import synthesize

__all__ = [
    "IncompleteFitWarning",
    "InputError",
    "PoletrackError",
    "Result",
    "Sender",
    "ServiceError",
    "SettingsError",
    "Signal",
    "Subscriber",
    "Tracker",
    "acknowledge",
    "analyze",
    "classify_poles",
    "export",
    "find_modes",
    "pade",
    "read",
    "status",
    "synthesize",
    "track",
]

_HOMES = {
    "Result": "_result",
    "Sender": "client",
    "Signal": "core",
    "Subscriber": "client",
    "Tracker": "_tracker",
    "acknowledge": "client",
    "analyze": "_run",
    "classify_poles": "estimate",
    "export": "client",
    "find_modes": "estimate",
    "read": "files",
    "status": "client",
    "synthesize": "report",
    "track": "_run",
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
