"""Each stream's own settings, and changing them while the service runs."""

import signal

import numpy as np
import pytest
from benchmarks._structures import swinging_grid

import poletrack
from detecting import ROOT, of_kind
from live import PATIENCE, Service, assert_same, of_type, rows
from piping import leak, pulses
from poletrack import SettingsError
from poletrack.core.settings import load_config

MIXED = """
[[streams]]
match = "pipe-*"
window = "200s"
band = [0.02, 0.2]

[[streams]]
match = "grid"
ambient = true
joint = true
window = "5min"

[[streams]]
match = "*"
window = 1024
max_modes = 2
"""


def test_one_service_runs_a_pipe_a_grid_and_sound_as_track_does(tmp_path):
    random, t = np.random.default_rng(0), np.arange(20_000)
    signals = [
        ("pipe-1", 1, np.exp(-0.006 * (t % 1000)) * np.sin(0.25 * t)),
        ("grid", 30, swinging_grid(random, np.full(len(t), 0.05), 30)),
        ("microphone", 44_100, np.cos(np.outer(t, [0.1, 0.2, 0.3])) @ [3, 2, 1]),
    ]
    with Service(tmp_path, MIXED, window=None, hop=None) as service:
        for name, rate, clean in signals:
            samples = clean + 0.01 * random.standard_normal(clean.shape)
            np.save(tmp_path / f"{name}.npy", samples)
            with poletrack.Sender(service.ingest, name, rate, timeout=PATIENCE) as sender:
                sender.send(samples)
            expected = poletrack.track(
                tmp_path / f"{name}.npy", rate, config=tmp_path / "service.toml"
            )
            assert_same(rows(service.replay(name)), expected.rows)
        windows = [one["settings"]["window"] for one in poletrack.status(service.publish)]
    assert windows == [9000, 1024, 200]


def test_the_channels_of_one_recording_each_get_theirs():
    tone = np.cos(np.arange(4000.0))
    result = poletrack.track(
        {"a": tone, "b": tone}, 1, window=100, streams=[{"match": "b", "hop": 100}]
    )
    assert result.tracks[["stream", "rows"]].tolist() == [("a", 79), ("b", 40)]


def test_a_table_of_a_stream_overrides_key_by_key():
    top = {"baseline": "1h", "shift": {"damping": 0.2, "frequency": 0.03}}
    config = load_config(None, **top, streams=[{"match": "a?", "shift": {"damping": 0.4}}])
    shifts = [config.for_stream(name).shift for name in ("ab", "abc")]
    assert [(shift.damping, shift.frequency) for shift in shifts] == [(0.4, 0.03), (0.2, 0.03)]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"streams": [{"window": 64}]}, "needs 'match'"),
        ({"streams": [{"match": "a", "windw": 64}]}, "match 'a': unknown .* did you mean 'window'"),
        ({"notify": [{"url": "example.org/hook"}]}, "give an address such as"),
        ({"notify": [{"broker": "example.org:1883"}]}, "'broker' and 'topic'"),
        ({"notify": [{"url": "http://example.org", "kinds": ["leek"]}]}, "'leek' is not a kind"),
    ],
)
def test_bad_tables_are_refused(settings, cause):
    with pytest.raises(SettingsError, match=cause):
        load_config(None, **settings)


@pytest.mark.long
def test_a_reload_refuses_what_is_bad_and_keeps_the_baseline_for_a_leak_just_after(tmp_path):
    config = (ROOT / "configs" / "pipe-leak.toml").read_text()
    head = pulses((12, 0), (9, leak(350, 0.001)))
    with Service(tmp_path, config, window=None, hop=None) as service:

        def reload(old, new, answer, count=1):
            (tmp_path / "service.toml").write_text(config.replace(old, new))
            service.process.send_signal(signal.SIGHUP)
            return service.wait_for(answer, count)

        with poletrack.Sender(service.ingest, "main", 10, timeout=PATIENCE) as sender:
            sender.send(head[:7200])
            service.wait_for_metric("poletrack_windows_total", lambda count: count > 230)
            assert "did you mean 'hop'" in reload("hop =", "hopp =", "refused the new config")
            assert "the stream 'main'" in reload("4.75]", "30]", "refused the new config", 2)
            missing = "archive = 'no/such/folder'\nhop ="
            assert "cannot use the archive" in reload("hop =", missing, "refused the new config", 3)
            reload('hop = "3s"', 'hop = "2s"', "reloaded the config, with changes to hop")
            service.wait_for("'main' has changed its hop; baseline: kept")
            sender.send(head[7200:])
        messages = service.replay("main")
        assert service.stop() == 0
    starts = [(x["hop"], x.get("changed"), x.get("baseline")) for x in of_type("start", messages)]
    assert starts == [(30, None, None), (20, ["hop"], "kept")]
    shift, found = of_type("event", messages)
    assert (shift["change"], found["position"]) == ("damping", pytest.approx(350, abs=15))


def test_a_baseline_serves_a_pipe_that_is_added_and_outlasts_a_clock_that_is_set_back(tmp_path):
    config = (ROOT / "configs" / "pipe-leak.toml").read_text()
    for text, start, head in (
        (config.partition("[pipe]")[0] + "[burst]\nenabled = false", 1.7e9, pulses((12, 0))),
        (config, 0, pulses((9, leak(350, 0.001)), (9, 0))),
    ):
        with Service(tmp_path, text, window=None, hop=None) as service:
            options = {"start": start, "reset_clock": True, "timeout": PATIENCE}
            with poletrack.Sender(service.ingest, "main", 10, **options) as sender:
                sender.send(head)
            (stream,) = poletrack.status(service.publish)
    (event,) = of_kind("leak", poletrack.export(tmp_path / "poletrack.sqlite").events)
    assert 0 < event["duration"] < event["time"] < 540
    assert "leak" not in [alarm["kind"] for alarm in stream["alarms"]], "it has been repaired"
