"""The supervisor's clock, with a stand-in for a stage. test_faults.py has the real ones."""

import select
import time
from types import SimpleNamespace

from poletrack.core.settings import load_config
from poletrack_services.runtime import supervisor
from poletrack_services.runtime.watchdog import Watchdog

ONE_PULSE = """#!/bin/sh
echo '{"heartbeat": 100}'; while read -r line; do :; done
"""


def test_a_suspended_supervisor_does_not_take_its_children_for_stuck(tmp_path, monkeypatch):
    (script := tmp_path / "stage").write_text(ONE_PULSE)
    script.chmod(0o700)
    monkeypatch.setattr(supervisor, "sys", SimpleNamespace(executable=script))
    boss = supervisor._Supervisor(load_config(None), Watchdog(hears_signals=False))
    child = boss._add("solve")

    def suspended(timeout):
        """After SIGCONT, a wait whose time is up returns nothing, whatever is readable."""
        monkeypatch.undo()
        select.select([child.process.stdout], [], [])
        later = SimpleNamespace(monotonic=lambda: time.monotonic() + 1000)
        monkeypatch.setattr(supervisor, "time", later)
        return []

    monkeypatch.setattr(boss._selector, "select", suspended)
    try:
        boss.watch(until=lambda: child.deadline > time.monotonic() + 1000)
        assert (
            child.deadline < time.monotonic() + 1200
        )  # It is the heartbeat's, and nobody was killed.
    finally:
        boss.kill()
