import numpy as np

from poletrack.tables import TRACK
from poletrack_services.dashboard import History


def tracks(stream, times):
    rows = np.zeros(len(times), TRACK)
    rows["time"] = times
    return {"type": "tracks", "stream": stream, "rows": rows, "latency": 0.002}


def test_only_the_latest_rows_and_the_gaps_among_them_are_kept():
    history = History(100)
    for second in range(0, 700, 7):
        history.add(tracks("a", 1e9 + second + np.arange(7)))
        if second in (70, 630):
            history.add({"type": "gap", "stream": "a", "time": 1e9 + second, "duration": 2.0})
    view = history.view("a")
    assert (view.origin, view.points["time"].tolist()) == (10**9, list(range(600, 700)))
    assert (view.gaps, view.gap_count) == ([(630, 632)], 2)
    assert history.view("a", newer_than=view.version) is None


def test_a_stream_that_starts_again_starts_empty():
    history = History(100)
    history.add(tracks("a", [1, 2]))
    history.add({"type": "end", "stream": "a", "complete": False})
    assert history.view("a").state == "broke off"
    history.add({"type": "expired", "count": 3})
    history.add({"type": "start", "stream": "a"})
    assert (len(history.view("a").points), history.view("a").state) == (0, "running")
