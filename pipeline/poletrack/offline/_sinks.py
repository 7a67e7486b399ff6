"""Sinks that collect the output of an analysis: its tables, track summaries and data for plots."""

from collections.abc import Sequence

import numpy as np

from poletrack.core.settings import Plan
from poletrack.core.tables import EVENT, GAP, ROW, stacked, with_stream
from poletrack.estimate.bursts import Portrait
from poletrack.events import PipeEvidence, Rupture
from poletrack.offline._steps import Detected, PlannedStep
from poletrack.report import Sketch, Spectrogram, Summary
from poletrack.stream import UNSEARCHED, Found, Gap, Holes

MOST_SKETCHES = 6
_MOST_PORTRAITS = 6


class Tables:
    """A sink that collects every row, mode shape, event and gap, in order of arrival."""

    def __init__(self) -> None:
        self._rows: list[np.ndarray] = []
        self._shapes: list[np.ndarray] = []
        self._gaps = [with_stream("", np.empty(0, GAP))]
        self._events = [np.empty(0, EVENT)]

    def add(self, step: PlannedStep) -> None:
        plan, item = step
        if isinstance(item, Found):
            self._rows.append(with_stream(plan.stream.name, item.rows))
            self._shapes.append(
                item.shapes if plan.analysis.joint else np.empty((len(item.rows), 0))
            )
        elif isinstance(item, Detected):
            self._events.append(item.table)
        elif isinstance(item, Gap):
            missing = (item.stop - item.start) * (item.reason != UNSEARCHED)
            self._add_gap(plan, plan.stream.name, item, missing, False)
        elif isinstance(item, Holes):
            name = plan.stream.name if item.channel is None else plan.stream.channel(item.channel)
            self._add_gap(plan, name, item, item.samples, item.channel is None)

    def _add_gap(
        self, plan: Plan, name: str, span: Gap | Holes, missing: int, is_filled: bool
    ) -> None:
        gap = plan.seconds(span.start), plan.seconds(span.stop), missing, is_filled
        self._gaps.append(with_stream(name, np.array([gap], GAP)))

    def rows(self) -> np.ndarray:
        return stacked(self._rows or [np.empty(0, ROW)])

    def shapes(self, plans: Sequence[Plan]) -> np.ndarray | None:
        """Return the mode shapes as an array (rows, channels), or None if no stream is joint.

        The shapes of a stream with fewer channels than the widest stream are padded with NaN.
        """
        if not any(plan.analysis.joint for plan in plans):
            return None
        width = max(plan.stream.width for plan in plans)
        padded = (
            np.pad(part + 0j, [(0, 0), (0, width - part.shape[1])], constant_values=np.nan)
            for part in self._shapes
        )
        return np.concatenate([np.empty((0, width), complex), *padded])

    def gaps(self) -> np.ndarray:
        return np.concatenate(self._gaps)

    def events(self) -> np.ndarray:
        return np.concatenate(self._events)


class Summaries:
    """A sink that summarises each track of each stream in one line of a table."""

    def __init__(self, plans: Sequence[Plan]) -> None:
        self._summaries = {plan: Summary(plan) for plan in plans}

    def add(self, step: PlannedStep) -> None:
        plan, item = step
        if isinstance(item, Found) and len(item.rows):
            self._summaries[plan].add(item.rows)

    def table(self) -> np.ndarray:
        pairs = self._summaries.items()
        return np.concatenate([with_stream(plan.stream.name, one.table()) for plan, one in pairs])


class Sketches:
    """A sink that collects a `Sketch`, the data for a plot, for each of the first few streams.

    The analysis must be run with ``spectrograms=True``.
    """

    def __init__(self, plans: Sequence[Plan]) -> None:
        self.by_name = {plan.stream.name: Sketch(plan) for plan in plans[:MOST_SKETCHES]}
        self.portraits: list[tuple[np.void, Portrait | PipeEvidence]] = []
        """The strongest leaks and matched-filter coincidences, each with data for a close-up
        plot."""

    def add(self, step: PlannedStep) -> None:
        plan, item = step
        if isinstance(item, Found) and (sketch := self.by_name.get(plan.stream.name)):
            sketch.add(item.rows, item.shapes)
        elif isinstance(item, Spectrogram):
            self.by_name[plan.stream.name].spectrogram = item
        elif isinstance(item, Detected):
            for event in item.table[item.table["kind"] != "coincidence"]:
                self._mark(event, [event["stream"]])
            for one in item.coincidences:
                self._mark(event := np.array([one.event], EVENT)[0], one.streams)
                self.portraits += [(event, one.portrait)] if one.portrait else []
            for leak, evidence in item.leaks:
                self.portraits.append((event := np.array([leak], EVENT)[0], evidence))
                if isinstance(evidence, Rupture):
                    self._mark(event, [front.sensor for front in evidence.fronts])
            self.portraits.sort(key=lambda pair: -pair[0]["snr_db"])
            del self.portraits[_MOST_PORTRAITS:]

    def _mark(self, event: np.void, streams: Sequence[str]) -> None:
        for name in self.by_name.keys() & streams:
            self.by_name[name].mark(event)
