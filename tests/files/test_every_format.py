"""One recording is read the same from every format, however that states its time and names."""

import gzip
import re
import resource
import subprocess
import sys
import zipfile
from datetime import datetime, timedelta, timezone

import h5py
import numpy as np
import openpyxl
import pytest
from benchmarks._writers import WRITERS, Truth
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.io import loadmat, savemat

import poletrack
from poletrack import InputError
from poletrack.files._mat5 import MatFile
from poletrack.files._registry import FORMATS

ZONES = [timezone(timedelta(minutes=minutes)) for minutes in (0, 120, -420, 330)]
NAMES = ["deck", "Pier 2", "x=0.1m", "Ток"]


def test_every_format_has_a_writer():
    assert WRITERS.keys() == FORMATS.keys()


@pytest.mark.parametrize("name", WRITERS)
@settings(phases=[Phase.generate])  # Shrinking writes thousands of files.
@given(
    data=st.data(),
    shape=st.sampled_from([(120, 2), (64, 4), (20, 30), (24, 24)]),
    rate=st.sampled_from([1, 50, 400, 2560]),
    start=st.datetimes(
        datetime(2001, 1, 1), datetime(2025, 1, 1), timezones=st.sampled_from(ZONES)
    ),
)
def test_the_samples_rate_start_and_names_come_back(
    tmp_path_factory, name, data, shape, rate, start
):
    samples = np.random.default_rng(shape).integers(-9000, 9000, shape)
    samples[3, 0] = -1  # That is a value, though binary COMTRADE of 1991 may mean it as missing.
    names = [*NAMES[: 3 if name == "uff" else 4], *(f"s{k}" for k in range(shape[1]))][: shape[1]]
    truth = Truth(samples, rate, start.replace(microsecond=0), names)
    choose = lambda ways: ways[data.draw(st.integers(0, len(ways) - 1))]  # noqa: E731
    written = WRITERS[name](tmp_path_factory.mktemp(name), truth, choose)
    signal = poletrack.read(written.path, **written.options)
    np.testing.assert_array_equal(signal.samples, samples * written.scale)
    assert signal.rate == rate
    assert signal.start == pytest.approx(truth.start.timestamp() * written.has_date, abs=2e-6)
    assert signal._is_dated == written.has_date
    if written.has_names:
        assert signal.names == [f"r:{name}" for name in names]
    assert not [note for note in signal.notes if "ignored" in note or "resampled" in note]


NESTED = {
    "run": {
        "force": np.arange(40.0),
        "fs": 100,
        "note": "text",
        "inner": {"z": np.arange(20) * 1j},
    },
    "takes": np.array([np.ones((30, 2), "i2"), "text", np.zeros(17, "f4")], object),
    "flags": np.arange(33) > 4,
    "empty": np.empty((0, 3)),
    "cube": np.arange(24.0).reshape(2, 3, 4),
}


@pytest.mark.parametrize("is_compressed", [False, True])
def test_matlab_arrays_are_those_that_scipy_reads(tmp_path, is_compressed):
    savemat(path := tmp_path / "m.mat", NESTED, do_compression=is_compressed)
    with path.open("rb") as file:
        ours = dict(MatFile(file, path.stat().st_size).arrays())
    theirs = loadmat(path, simplify_cells=True)
    expected = {f"run.{key}": theirs["run"][key] for key in ("force", "fs")}
    expected |= {"run.inner.z": theirs["run"]["inner"]["z"], "flags": theirs["flags"]}
    expected |= {
        "takes{1}": theirs["takes"][0],
        "takes{3}": theirs["takes"][2],
        "cube": theirs["cube"],
    }
    assert ours.pop("empty").size == 0
    assert ours.keys() == expected.keys()
    for key, values in expected.items():
        np.testing.assert_array_equal(ours[key], values, strict=key != "run.fs")


def test_a_damaged_matlab_file_is_read_or_refused(tmp_path):
    """Every byte of its structure is spoilt in turn. Some of these crash scipy's reader."""
    savemat(path := tmp_path / "m.mat", NESTED)
    sound, refused = path.read_bytes(), 0
    for position in range(124, len(sound), 4):
        for value in (0xFE, 14):
            path.write_bytes(sound[:position] + bytes([value]) + sound[position + 1 :])
            try:
                poletrack.read(path, channel="force")
            except InputError:
                refused += 1
    assert 100 < refused < len(sound) / 2


def test_files_past_the_limits_are_refused_within_two_gigabytes(tmp_path):
    (tmp_path / "wide.csv").write_text(("1," * 40_000 + "1\n") * 20)
    (tmp_path / "bomb.csv.gz").write_bytes(gzip.compress(b"1\n" * (1 << 23)) * 40)
    (tmp_path / "jump.csv").write_text(
        "t (s),x\n" + "".join(f"{k + 1e12 * (k > 50)},1\n" for k in range(99))
    )
    with h5py.File(tmp_path / "hollow.h5", "w") as file:
        file.create_dataset("x", (10**12,), "f8", chunks=True).attrs["fs"] = 1
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "far.xlsx")
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive, archive.open("x.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(file, header)
    script = (
        "import sys\nfrom poletrack_services.cli import main\n"
        "print([main(['check', path]) for path in sys.argv[1:]])"
    )

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))

    paths = sorted(tmp_path.iterdir())
    done = subprocess.run(
        [sys.executable, "-c", script, *paths], preexec_fn=cap, capture_output=True, text=True
    )
    assert done.stdout == f"{[2] * len(paths)}\n", done.stderr
    causes = re.findall("the limit|never written|truncated|clock jumps", done.stderr)
    assert len(causes) == len(paths)
