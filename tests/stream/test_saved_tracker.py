"""A `Tracker` is the whole course of a stream, and goes on from its saved bytes."""

import pickle
import struct
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import poletrack
from poletrack import InputError, Tracker
from poletrack.core import save_state

RATE = 1000.0
CASES = {
    "plain": ({"window": 128}, {"burst", "silent", "resumed"}),
    "band": ({"window": 512, "band": (30, 90)}, {"burst", "silent"}),
    "whiten": ({"window": 64, "whiten": True}, {"burst", "silent"}),
    "ambient": ({"window": 8000, "ambient": True}, set()),
    "joint": ({"window": 256, "joint": True}, {"burst"}),
    "baseline": ({"window": 256, "baseline": "20s"}, {"shift"}),
    "pade": ({"window": 128, "hop": 512, "method": "pade"}, set()),
}


def bell(width):
    """A bell whose damping rises, over a stirred mode, with holes and a stretch of one value."""
    rng, t = np.random.default_rng(0), np.arange(50 * RATE) / RATE
    blows = np.exp(-np.where(t < 26, 3, 5) * (t % 2)) * np.sin(100 * np.pi * (t % 2))
    stirred = lfilter([0.001], [1, -1.98 * np.cos(1.2), 0.98], rng.standard_normal(len(t)))
    samples = np.outer(blows + stirred, [1, -0.5][:width]) + rng.normal(0, 0.01, (len(t), width))
    samples[9000:9003, 0] = samples[15_000:15_700] = np.nan
    samples[41_000:47_000] = 0.25
    return samples if width > 1 else samples[:, 0]


@pytest.mark.parametrize("name", CASES)
def test_saved_and_loaded_after_every_chunk_it_gives_what_track_does(name):
    settings, kinds = CASES[name]
    samples = bell(2 if name == "joint" else 1)
    expected = poletrack.track(samples, RATE, **settings)
    tracker, outputs = Tracker(RATE, stream=str(expected.rows["stream"][0]), **settings), []
    for chunk in np.split(samples, np.sort(np.random.default_rng(1).integers(50_000, size=60))):
        tracker = Tracker.load(tracker.save())
        outputs.append((tracker.push(chunk), tracker.events, tracker.shapes))
    tracker = pickle.loads(pickle.dumps(tracker))
    rows, events, shapes = zip(
        *outputs, (tracker.finish(), tracker.events, tracker.shapes), strict=True
    )

    assert len(expected.rows) > 10
    assert np.concatenate(rows).tobytes() == expected.rows.tobytes()
    assert kinds <= set(expected.events["kind"])
    assert sorted(map(repr, np.concatenate(events).tolist())) == sorted(
        map(repr, expected.events.tolist())
    )
    assert (15.0, 15.7) in tracker.gaps
    if name == "joint":
        np.testing.assert_array_equal(np.concatenate(shapes), expected.shapes)


def test_an_index_that_jumps_is_a_gap_and_one_that_goes_back_changes_nothing():
    samples, tracker = bell(1)[:20_000], Tracker(RATE)
    first = tracker.push(samples[:15_000], 0)
    with pytest.raises(InputError, match="came again"):
        tracker.push(samples[:100], 14_999)
    rows = np.concatenate([first, tracker.push(samples[15_700:], 15_700), tracker.finish()])
    assert rows.tobytes() == poletrack.analyze(samples, RATE).tobytes()


def test_a_config_file_gives_the_settings():
    config = Path(__file__).parents[2] / "configs" / "chirp.toml"
    samples, tracker = bell(1)[:5000], Tracker(RATE, config, window=100)
    rows = np.concatenate([tracker.push(samples), tracker.finish()])
    assert len(rows)
    assert (
        rows.tobytes() == poletrack.track(samples, RATE, config=config, window=100).rows.tobytes()
    )


def test_the_state_of_a_plain_stream_is_small():
    tracker, sizes = Tracker(RATE, window=512), []
    for chunk in np.split(np.tile(bell(1)[:40_000], 3), 60):
        tracker.push(chunk)
        sizes.append(len(tracker.save()))
    assert max(sizes) < 300_000


def test_a_damaged_newer_or_foreign_state_is_refused():
    tracker = Tracker(RATE)
    tracker.push(bell(1)[:3000])
    saved = tracker.save()
    for data, cause in [
        (saved[:-1], "damaged or cut short"),
        (saved[:5000] + bytes([saved[5000] ^ 1]) + saved[5001:], "damaged or cut short"),
        (saved[:4] + struct.pack("<H", 99) + saved[6:], "newer release"),
        (b"", "not a saved state"),
        (pickle.dumps(tracker), "not a saved state"),
        (save_state({"rate": 1.0}), "not that of a Tracker"),
        (saved.hex(), "not a str"),
    ]:
        with pytest.raises(InputError, match=cause):
            Tracker.load(data)
