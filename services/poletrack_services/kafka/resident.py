"""The base class of the objects in a partition that each have their own saved state."""

from abc import ABC, abstractmethod
from typing import Any

from poletrack.core import State, save_state
from poletrack.core.settings import Config
from poletrack_services.kafka.outlet import Outlet
from poletrack_services.runtime.alarms import Alarms


class Resident(ABC):
    """The handler of one stream name, or of a group of compared streams, in a Kafka partition.

    Its state is saved as one unit. `saved` is the loaded state, which includes the records before
    `offset`. For a new handler, `saved` is empty and `offset` is 0.
    """

    def __init__(
        self, name: str, config: Config, outlet: Outlet, saved: State, offset: int
    ) -> None:
        self.name, self.offset = name, offset
        """The resident's name, and the offset of the first record that its state lacks."""
        self.alarms = Alarms(outlet.metrics, saved.get("alarms", ()))
        self._config, self._outlet = config, outlet

    def saved(self) -> bytes:
        return save_state(State(self._state(), alarms=self.alarms.latest_first()))

    @abstractmethod
    def status(self) -> list[dict[str, Any]]:
        """Return the status entries of the streams that this object handles, one dict for each."""

    @abstractmethod
    def _state(self) -> dict[str, Any]:
        """Return the state that must be saved, apart from the alarms."""
