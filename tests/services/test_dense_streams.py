"""Streams that are full of lines, live."""

import numpy as np

from live import WINDOW, Service, assert_same, offline, rows, toml
from signals import comb, mode, noise


def test_dense_streams_give_the_offline_rows_and_incomplete_fits_are_told(tmp_path):
    rng = np.random.default_rng(0)
    dense = comb(rng, 70, 6 * WINDOW, 70, 0)[0]
    sweep = mode(4 * WINDOW, 0.05, chirp_rate=3e-4) + 1e-3 * noise(rng, 4 * WINDOW)
    with Service(tmp_path, toml("streams", match="pade*", method="pade")) as service:
        service.send("pade-zeros", np.zeros(4 * WINDOW))
        service.send("zeros", np.zeros(4 * WINDOW))
        assert service.metrics()["poletrack_poles_total noise"] == 0
        for name, method in {"default": "search", "pade": "pade"}.items():
            service.send(name, dense)
            live = rows(service.replay(name))
            assert_same(live, offline(name, dense, method=method))
            assert 70 * 11 <= len(live) < 72 * 11
        assert service.metrics()["poletrack_incomplete_fits_total"] == 0
        service.send("pade-sweep", sweep)
        assert service.metrics()["poletrack_incomplete_fits_total"] >= 5  # of 7
        assert "incomplete" in service.wait_for("windows of pade-sweep")
