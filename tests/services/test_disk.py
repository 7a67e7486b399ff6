"""The archive's files stay within `retain_size`, and a full disk is cured as the message says."""

import re
import sqlite3
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import numpy as np
import pytest

from live import RATE, Service, of_type
from poletrack import ServiceError
from poletrack_services.publish.archive import Archive


def chord(count):
    t = np.arange(count) / RATE
    noise = 0.01 * np.random.default_rng(0).standard_normal(count)
    return sum(np.cos(2 * np.pi * frequency * t) for frequency in (60, 170, 290, 410)) + noise


def bytes_in(folder):
    return sum(path.stat().st_size for path in folder.glob("poletrack.sqlite*"))


def test_all_the_files_stay_within_retain_size_and_a_backup_is_whole(tmp_path):
    with (
        Service(tmp_path, retain_size="2MB", window=64, hop=16) as service,
        ThreadPoolExecutor(9) as pool,
    ):
        sending, largest = pool.submit(service.send, "s", chord(60_000)), 0
        others = pool.map(service.send, map(str, range(8)), [chord(5000)] * 8)
        while not sending.done():
            largest = max(largest, bytes_in(tmp_path))
            with suppress(TimeoutError):
                sending.result(0.002)
        list(others)
        with closing(sqlite3.connect(f"file:{tmp_path}/poletrack.sqlite?mode=ro", uri=True)) as db:
            db.execute("VACUUM INTO ?", [str(tmp_path / "backup")])
        assert service.metrics()["poletrack_rows_total"] * 250 > 3 * 2e6
        last = service.replay("s")[-1]["number"]
    assert 1.3e6 < largest <= 2e6
    with (
        closing(Archive(tmp_path / "backup")) as backup,
        closing(Archive(tmp_path / "poletrack.sqlite")) as live,
    ):
        assert backup.head == live.head >= last
        assert backup.id != live.id


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    try:
        mount = ["mount", "-t", "tmpfs", "-o", "size=5m", "none", disk]
        subprocess.run(mount, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs the right to mount a small file system")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.long
def test_a_full_disk_is_cured_by_following_the_message(tmp_path, small_disk):
    settings = {"archive": small_disk / "a.sqlite", "window": 64, "hop": 16}
    with Service(tmp_path, **settings) as service:
        with pytest.raises(ServiceError, match="no service"):
            service.send("first", chord(200_000), timeout=3)
        assert service.finish() == 1
    with suppress(OSError), (small_disk / "other").open("wb", buffering=0) as other:
        while True:
            other.write(bytes(4096))
    (advised,) = re.findall(r"set retain_size to '(\w+)'", service.log)
    with Service(tmp_path, **settings, retain_size=advised) as service:
        service.send("second", chord(60_000))
        assert of_type("end", service.replay("second"))[0]["complete"]
        assert service.stop() == 0
