"""A cutter that is restored from a snapshot goes on as the original would."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy.signal import lfilter

from poletrack.core import load_state, save_state
from poletrack.core.settings import Analysis, Plan, Stream
from poletrack.estimate import Batch
from poletrack.stream import Cutter
from poletrack.stream.conditioning import Silence

SETTINGS = {
    "plain": {},
    "band": {"band": (200, 260), "window": 512},
    "whiten": {"whiten": True},
    "search": {"whiten": True, "band": (20, 120), "window": 128, "coincidence": {"delay": "9ms"}},
    "ambient": {"ambient": True, "window": 2048},
    "joint": {"joint": True, "whiten": True},
}


def troubled(count, width, is_complex):
    """Coloured noise with clicks, holes of all lengths, and a stretch of one value."""
    random = np.random.default_rng(0)
    noise = random.standard_normal((count, width, 2)) @ ([1, 1j] if is_complex else [1, 0])
    samples = lfilter([1], [1, -0.9], noise, axis=0)
    samples[random.integers(count, size=20)] += 100
    for start, length in zip(random.integers(count, size=20), itertools.cycle([1, 3, 2, 700])):
        samples[start : start + length, random.integers(width)] = np.nan
    samples[count // 2 : count // 2 + 6000] = 3
    return samples if width > 1 else samples[:, 0]


def exactly(piece):
    fields = vars(piece).values() if dataclasses.is_dataclass(piece) else piece
    return [x.tobytes() if isinstance(x, np.ndarray) else x for x in fields]


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("name", SETTINGS)
def test_a_cutter_restored_after_every_chunk_gives_the_same_pieces(name, is_complex):
    channels = ("a", "b") * (name == "joint")
    stream = Stream("s", 1000.0, is_complex=is_complex, channels=channels)
    plan = Plan(stream, Analysis.checked({"window": 64} | SETTINGS[name]))
    samples = troubled(50_000, stream.width, is_complex)
    steady, restored, kinds = Cutter(plan), Cutter(plan), set()
    for chunk in np.split(samples, np.sort(np.random.default_rng(1).integers(50_000, size=120))):
        snapshot, restored = save_state(restored), Cutter(plan)
        restored.restore(load_state(snapshot))
        expected = steady.push(chunk)
        assert list(map(exactly, restored.push(chunk))) == list(map(exactly, expected))
        kinds |= set(map(type, expected))
    assert list(map(exactly, restored.finish())) == list(map(exactly, steady.finish()))
    assert len(kinds) >= 3 + (name == "search")
    assert Batch in kinds


def test_a_snapshot_of_other_settings_or_of_nothing_is_refused():
    plain, other = (Cutter(Plan(Stream("s", 1.0), Analysis(hop=hop))) for hop in (16, 32))
    for snapshot in (save_state(other), save_state(plain.liveness), save_state(plain)[:-9], b""):
        with pytest.raises(ValueError, match="state"):
            Cutter(plain.plan).restore(load_state(snapshot))


def test_samples_that_come_again_do_not_end_a_later_stall():
    cutter = Cutter(Plan(Stream("s", 10.0), Analysis()))
    cutter.liveness.recall({"no_samples": 100})
    assert cutter.push(np.arange(90.0)) == []
    assert cutter.push(np.arange(20.0)) == [Silence("no_samples", 90, 100, is_over=True)]
