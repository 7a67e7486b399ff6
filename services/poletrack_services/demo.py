"""Send a known signal through the real service, and compare its tracks with the true values."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from poletrack import ServiceError
from poletrack.client import Sender, Subscriber
from poletrack_services.runtime.scratch import scratch_service

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RATE, SECONDS, NOISE = 4000.0, 3.0, 0.1
WINDOW, HOP = 512, 128

_PATIENCE = 60.0
"""The maximum number of seconds to wait for the service's next message."""


class Truth(NamedTuple):
    """One oscillation of the demo's signal, with its true parameters at time 0."""

    name: str
    frequency: float
    chirp_rate: float
    damping: float
    amplitude: float

    def frequency_at(self, times: np.ndarray) -> np.ndarray:
        return self.frequency + self.chirp_rate * times

    def amplitude_at(self, times: np.ndarray) -> np.ndarray:
        return self.amplitude * np.exp(-self.damping * times)

    def samples(self, times: np.ndarray) -> np.ndarray:
        cycles = (self.frequency + self.frequency_at(times)) / 2 * times
        return self.amplitude_at(times) * np.sin(2 * np.pi * cycles)

    def track_in(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows of the track that has the most rows near this oscillation's frequency.

        A row is near if its frequency is within one FFT bin of the true frequency.
        """
        is_near = abs(rows["frequency"] - self.frequency_at(rows["time"])) < RATE / WINDOW
        if not is_near.any():
            raise ServiceError(f"the {self.name} was not found: this installation is faulty")
        return rows[rows["track"] == np.bincount(rows["track"][is_near]).argmax()]


TRUTHS = (
    Truth("chirp", frequency=200.0, chirp_rate=150.0, damping=0.0, amplitude=1.0),
    Truth("ring-down", frequency=880.0, chirp_rate=0.0, damping=1.0, amplitude=2.0),
)


def play(on_ready: Callable[[], None]) -> tuple[np.ndarray, np.ndarray]:
    """Start a temporary service, and send it the demo's signal in real time.

    Call `on_ready` once the service has started. Return all the rows that the service published,
    and the latency in seconds of each message that carried rows.
    """
    with (
        scratch_service(window=WINDOW, hop=HOP, workers=1) as addresses,
        Subscriber(addresses["publish"], "demo", replay=True, until_end=True) as subscriber,
        ThreadPoolExecutor(1) as thread,
    ):
        on_ready()
        messages, is_over = [], Event()
        feeding = thread.submit(_feed, addresses["ingest"], is_over)
        try:
            while (message := subscriber.receive(_PATIENCE)) is not None:
                messages.append(message)
        finally:
            is_over.set()
        feeding.result()
    tracks = [message for message in messages if message["type"] == "tracks"]
    return np.concatenate([m["rows"] for m in tracks]), np.array([m["latency"] for m in tracks])


def _feed(address: str, is_over: Event) -> None:
    times = np.arange(SECONDS * RATE) / RATE
    samples = NOISE * np.random.default_rng(0).standard_normal(len(times))
    samples += sum(truth.samples(times) for truth in TRUTHS)
    with Sender(address, stream="demo", rate=RATE) as sender:
        started = time.monotonic()
        for start in range(0, len(samples), HOP):
            if is_over.wait(started + (start + HOP) / RATE - time.monotonic()):
                return
            sender.send(samples[start : start + HOP])


def draw(figure: "Figure", rows: np.ndarray) -> None:
    """Plot the estimated frequency, damping and amplitude against time, with their true values."""
    from poletrack.report.plots import COLOURS

    panels = figure.subplots(3, sharex=True, height_ratios=[2, 1, 1])
    columns = {"frequency": "frequency (Hz)", "damping": "damping (1/s)", "amplitude": "amplitude"}
    tracks = [truth.track_in(rows) for truth in TRUTHS]
    others = rows[~np.isin(rows["track"], [track["track"][0] for track in tracks])]
    for axes, (column, label) in zip(panels, columns.items(), strict=True):
        for truth, track, colour in zip(TRUTHS, tracks, COLOURS, strict=False):
            axes.plot(track["time"], track[column], ".", color=colour, label=truth.name)
        for truth in TRUTHS:
            times = np.linspace(0, SECONDS)
            true = {
                "frequency": truth.frequency_at(times),
                "damping": np.full_like(times, truth.damping),
                "amplitude": truth.amplitude_at(times),
            }
            name = "true value" if truth is TRUTHS[0] else None
            axes.plot(times, true[column], color="black", linewidth=0.7, label=name)
        axes.set_ylabel(label)
    if len(others):
        panels[0].plot(others["time"], others["frequency"], ".", color="#adb5bd", label="other")
    panels[0].set(title="A chirp and a ring-down in noise, followed live", ylim=(0, 1200))
    panels[0].legend(loc="upper left", ncols=4)
    panels[1].set_ylim(-1, 3)
    panels[2].set(xlabel="time (s)", ylim=(0, 2.4))
    figure.align_ylabels()
