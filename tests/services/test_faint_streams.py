"""Rows that wait under `lookahead`, live."""

import numpy as np
from benchmarks.faint import WINDOW, curve, in_noise

import poletrack
from live import PATIENCE, RATE, Service, assert_same, of_type, rows


def test_waiting_rows_outlast_a_crash_and_a_change_of_settings(tmp_path):
    rng = np.random.default_rng(0)
    samples, half = in_noise(rng, [curve(rng)], 12), 60 * WINDOW
    samples[90 * WINDOW : 92 * WINDOW] = np.nan
    chosen = {"window": WINDOW, "hop": WINDOW // 2, "lookahead": 12 * WINDOW}
    settings = chosen | {"ingest": f"ipc://{tmp_path}/in"}
    expected = poletrack.track({"whole": samples}, RATE, **chosen)
    with Service(tmp_path, **settings) as service:
        with service.sender("whole") as sender:
            sender.send(samples[:half])
            with poletrack.Subscriber(service.publish, "whole", replay=True) as subscriber:
                while "rows" not in subscriber.receive(PATIENCE):
                    pass
            service.stages("publish")[0].kill()
            sender.send(samples[half:])
        messages = service.replay("whole")
        assert_same(rows(messages).astype(expected.rows.dtype), expected.rows)
        assert len(of_type("event", messages)) == len(expected.events) > 0

        windows = service.metrics()["poletrack_windows_total"]
        unfinished = service.sender("cut")
        unfinished.send(samples[:half])
        service.wait_for_metric("poletrack_windows_total", lambda count: count == windows + 119)
        service.kill()
    with Service(tmp_path, **settings | {"lookahead": 0}) as service:
        unfinished.close()
        cut = poletrack.track({"cut": samples[:half]}, RATE, **chosen).rows
        assert_same(rows(service.replay("cut")).astype(cut.dtype), cut)
