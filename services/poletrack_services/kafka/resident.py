"""What lives in a partition and is saved by itself: a stream, or a meeting of several."""

from abc import ABC, abstractmethod
from typing import Any

from poletrack.core import State, save_state
from poletrack.core.settings import Config
from poletrack_services.kafka.outlet import Outlet
from poletrack_services.runtime.alarms import Alarms


class Resident(ABC):
    """It is made anew, or from the loaded `saved` state of one that had reached `offset`."""

    def __init__(
        self, name: str, config: Config, outlet: Outlet, saved: State, offset: int
    ) -> None:
        self.name, self.offset = name, offset
        """Records before `offset` have already had their effect on it."""
        self.alarms = Alarms(outlet.metrics, saved.get("alarms", ()))
        self._config, self._outlet = config, outlet

    def saved(self) -> bytes:
        return save_state(State(self._state(), alarms=self.alarms.latest_first()))

    @abstractmethod
    def status(self) -> list[dict[str, Any]]:
        """Return its entries in the answer to ``status``."""

    @abstractmethod
    def _state(self) -> dict[str, Any]:
        """Return what must be saved, other than the alarms."""
