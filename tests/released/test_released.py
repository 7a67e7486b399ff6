"""What was released keeps working. Each folder beside this file is from that commit."""

import json
from pathlib import Path

import msgpack
import numpy as np
import pytest

from poletrack.core.settings import Analysis, Config, Plan, Stream
from poletrack.core.tables import EVENT
from poletrack.estimate import solve
from poletrack.events import EventDetector, upgrade_watch
from poletrack.stream._framer import Framer
from poletrack.stream.linking import Linker
from released import surface

HERE = Path(__file__).parent
TODAY = {
    "signatures": surface.signatures,
    "flags": surface.flags,
    "columns": lambda: surface.columns(EVENT),
    "keys": lambda: surface.keys(Config),
}


@pytest.mark.parametrize("part", TODAY)
@pytest.mark.parametrize("release", ["97aa54a", "2bee4e4"])
def test_nothing_is_removed_moved_or_given_another_default(release, part):
    released, today = json.loads((HERE / release / "surface.json").read_text())[part], TODAY[part]()
    assert released
    assert set(released) <= set(today)
    lost = [
        (name, x) for name, entries in released.items() for x in entries if x not in today[name]
    ]
    assert lost == []


def test_a_released_baseline_is_resumed():
    """It is that of a bell at 50 Hz, struck every 2 s for 30 s, which was damped by 3/s."""
    saved = msgpack.unpackb((HERE / "97aa54a/baseline.msgpack").read_bytes(), strict_map_key=False)
    analysis = Analysis(baseline="20s")
    plan = Plan(Stream("bell", 1000.0, 30.0), analysis)
    detector, linker = EventDetector(analysis), Linker(plan)
    detector.open(plan, upgrade_watch(saved))
    since = np.arange(12_000) / 1000 % 2
    noise = 0.01 * np.random.default_rng(1).standard_normal(len(since))
    events = [
        detector.push(
            "bell", linker.push(solve(batch)).rows, plan.time(batch.first + len(batch) - 1)
        )
        for batch in Framer(plan).push(np.exp(-5 * since) * np.sin(100 * np.pi * since) + noise)
    ]
    (shift,) = (event for event in np.concatenate(events) if event["kind"] == "shift")
    assert (shift["baseline_damping"], shift["damping"]) == pytest.approx((3, 5), rel=0.05)
