from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np

from poletrack.core.tables import TRACK_ROW
from poletrack_services.dashboard import RecentMessages, serving


def tracks(stream, times):
    rows = np.zeros(len(times), TRACK_ROW)
    rows["time"] = times
    return {"type": "tracks", "stream": stream, "rows": rows, "latency": 0.002}


def test_only_the_latest_rows_and_the_gaps_among_them_are_kept():
    history = RecentMessages(100)
    for second in range(0, 700, 7):
        history.add(tracks("a", 1e9 + second + np.arange(7)))
        if second in (70, 630):
            history.add({"type": "gap", "stream": "a", "time": 1e9 + second, "duration": 2.0})
    view = history.view("a")
    assert (view.origin, view.points["time"].tolist()) == (10**9, list(range(600, 700)))
    assert (view.gaps, view.gap_count) == ([(630, 632)], 2)
    assert history.view("a", newer_than=view.version) is None


def test_a_stream_that_starts_again_starts_empty():
    history = RecentMessages(100)
    history.add(tracks("a", [1, 2]))
    history.add({"type": "end", "stream": "a", "complete": False})
    assert history.view("a").state == "broke off"
    history.add({"type": "expired", "count": 3})
    history.add({"type": "start", "stream": "a"})
    assert (len(history.view("a").points), history.view("a").state) == (0, "running")


def test_a_local_page_answers_only_to_a_loopback_name_on_any_port():
    with serving(RecentMessages(10), "127.0.0.1", 0, is_local=True) as url:

        def status(**headers):
            with closing(HTTPConnection(urlsplit(url).netloc)) as connection:
                connection.request("GET", "/static/js/bokeh.min.js", headers=headers)
                with connection.getresponse() as answer:
                    answer.read()
                    return answer.status

        assert status() == status(Host="localhost:9", Origin="http://localhost:9") == 200
        assert status(Host="rebound.example", Origin="http://rebound.example") == 403
        assert status(Origin="http://other.example") == status(Origin="http://localhost:9") == 403
