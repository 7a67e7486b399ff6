"""The binary formats, each written by its own library or from its specification."""

import io
import json
import os
import struct
import subprocess
import sys
import tarfile
import zipfile
from functools import partial
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import scipy.io
import soundfile

from poletrack import InputError, SettingsError
from poletrack.files import open_recordings
from poletrack.files._recording import open_recording

COUNTS = np.random.default_rng(5).integers(-30_000, 30_000, (70_000, 2)).astype("<i2")
X, Y = COUNTS.T.astype(float)


def read(path, **options):
    with open_recording(path, **options) as recording:
        channels = recording.read()
        assert recording.length in (None, len(channels[0]))
        return recording.channels, channels


def names(streams):
    return [stream.name for stream in streams]


@pytest.mark.parametrize("kind", ["WAV", "FLAC", "AIFF", "AU", "W64", "RF64", "CAF"])
def test_sound_files_whole_and_truncated(tmp_path, kind):
    path = tmp_path / "take.snd"
    soundfile.write(path, COUNTS, 8000, "PCM_16", format=kind)
    streams, channels = read(path)
    assert (names(streams), streams[0].rate) == (["take:0", "take:1"], 8000)
    np.testing.assert_array_equal(channels, [X / 32768, Y / 32768])
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(InputError, match="truncated"):
        open_recording(path)


def test_stereo_as_i_and_q(tmp_path):
    soundfile.write(tmp_path / "radio.wav", COUNTS, 8000)
    streams, (z,) = read(tmp_path / "radio.wav", iq=True)
    assert (names(streams), streams[0].is_complex) == (["radio"], True)
    np.testing.assert_array_equal(z * 32768, X + 1j * Y)


@pytest.mark.parametrize(
    "array", [COUNTS, COUNTS.T, np.asfortranarray(COUNTS), COUNTS.astype(">f4")]
)
def test_the_longer_axis_of_an_array_is_time(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    np.testing.assert_array_equal(read(tmp_path / "a.npy", rate=10)[1], [X, Y])


def test_a_missing_rate_lists_what_was_found(tmp_path):
    np.save(tmp_path / "a.npy", COUNTS)
    with pytest.raises(InputError, match=r"70000 x 2.*`rate"):
        open_recording(tmp_path / "a.npy")


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(InputError, match="Python objects"):
        open_recording(tmp_path / "a.npy", rate=1)


def test_a_matrix_with_a_time_column_keeps_its_column_numbers(tmp_path):
    np.save(tmp_path / "a.npy", np.column_stack([2 + np.arange(len(X)) / 50, X, Y]))
    streams, (y,) = read(tmp_path / "a.npy", channel=[2])
    assert (names(streams), streams[0].rate, streams[0].start) == (["a:2"], 50, 2)
    np.testing.assert_array_equal(y, Y)
    assert names(read(tmp_path / "a.npy")[0]) == ["a:1", "a:2"]


def save_matlab(path, variables):
    scipy.io.savemat(path, variables, appendmat=False)


def save_matlab_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.atleast_2d(value).T
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            file[name] = value
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


def save_npz(path, variables):
    with path.open("wb") as file:
        np.savez_compressed(file, **variables)


def test_packed_hdf5_is_unpacked(tmp_path):
    with h5py.File(tmp_path / "p.nc", "w") as file:
        file["x"] = np.array([-32768, 10, -20, 99] * 5, "i2")
        file["x"].attrs.update(scale_factor=0.5, add_offset=3, _FillValue=-32768, missing_value=99)
    np.testing.assert_array_equal(read(tmp_path / "p.nc", rate=1)[1], [[np.nan, 8, -7, np.nan] * 5])


def test_hdf5_that_is_in_use_or_needs_a_filter_is_not_called_damaged(tmp_path):
    with h5py.File(path := tmp_path / "h.h5", "w") as file:
        options = {"chunks": (100,), "compression": 40_000, "allow_unknown_filter": True}
        file.create_dataset("x", (100,), "f4", **options).id.write_direct_chunk((0,), bytes(9))
        file.create_dataset("never", (10**12,), "f8", chunks=(100,))
    with pytest.raises(InputError, match="needs the HDF5 filter 40000"):
        read(path, rate=1, channel="x")
    with pytest.raises(InputError, match="8,000 GB"):
        read(path, rate=1, channel="never")
    hold = f"import h5py; file = h5py.File({str(path)!r}, 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(InputError, match="open for writing"):
            read(path, rate=1)
        writer.communicate(b"\n")


def matlab_object(name, kind):
    """A variable of the class 17, which holds only a handle into MATLAB's own store."""

    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    shape = element(5, struct.pack("<2i", 6, 1)) + element(1, b"")
    handle = element(14, element(6, struct.pack("<2I", 13, 0)) + shape + element(6, bytes(24)))
    texts = b"".join(element(1, text) for text in (name, b"MCOS", kind))
    return element(14, element(6, struct.pack("<2I", 17, 0)) + texts + handle)


def test_matlab_objects_are_passed_over_and_a_lone_timetable_is_named(tmp_path):
    save_matlab(path := tmp_path / "m.mat", {"x": X, "fs": 500, "who": "me"})
    path.write_bytes(path.read_bytes() + matlab_object(b"when", b"datetime"))
    np.testing.assert_array_equal(read(path)[1], [X])
    path.write_bytes(path.read_bytes()[:128] + matlab_object(b"log", b"timetable"))
    with pytest.raises(InputError, match="timetable 'log'"):
        read(path, rate=1)
    save_matlab_73(path, {"log": np.arange(6)})
    with h5py.File(path, "a") as file:
        file["log"].attrs.update(MATLAB_class=np.bytes_("timetable"), MATLAB_object_decode=3)
    with pytest.raises(InputError, match="timetable 'log'"):
        read(path, rate=1)


@pytest.mark.parametrize("stated", [{"sr": 500, "rate": 25}, {"Tinterval": 0.002}, {"rate": 500}])
def test_the_sample_rate_is_found_among_other_numbers(tmp_path, stated):
    save_matlab(tmp_path / "m.mat", {"bearing": {"gs": X, **stated}})
    assert read(tmp_path / "m.mat")[0][0].rate == 500


def test_each_variable_has_its_own_clock_which_beats_a_stray_step(tmp_path):
    k = np.arange(len(X))
    save_npz(
        path := tmp_path / "a.npz",
        {"t_acc": k / 500, "acc": X, "t_gyr": k / 250, "gyr": Y, "dx": 2.04},
    )
    assert [read(path, channel=name)[0][0].rate for name in ("acc", "gyr")] == [500, 250]


def test_netcdf_time_has_its_epoch_and_a_step_its_unit(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["x"], file["time"] = X, np.arange(len(X)) * 2
        file["time"].attrs["units"] = "milliseconds since 1970-01-02 00:00:00 UTC"
    (stream,), _ = read(tmp_path / "a.nc")
    assert (stream.rate, stream.start, stream.is_dated) == (500, 86_400, True)
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["x"] = COUNTS[:, 0] % 3
        file["x"].attrs.update(dt=2, dt_units="ms", missing_value=np.nan)
    (stream,), (x,) = read(tmp_path / "a.nc")
    assert (stream.rate, np.isnan(x).sum()) == (500, 0)


def test_an_npz_that_claims_too_much_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("x.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path / "a.npz", rate=1)


@pytest.mark.parametrize("save", [save_npz, partial(scipy.io.savemat, do_compression=True)])
def test_arrays_that_expand_past_the_limit_are_refused(tmp_path, monkeypatch, save):
    monkeypatch.setattr("poletrack.files._source._FREE_BYTES", 1 << 20)
    save(tmp_path / "a.mat", {"x": np.zeros(1 << 20)})
    with pytest.raises(InputError, match="100 times its size"):
        read(tmp_path / "a.mat", rate=1)


@pytest.mark.parametrize("save", [save_matlab, save_matlab_73, save_hdf5, save_npz])
def test_files_of_variables(tmp_path, save):
    path = tmp_path / "run.dat"
    save(path, {"signal": X + 1j * Y, "Fs": 250.0, "gain": 3.0})
    streams, (z,) = read(path)
    assert (names(streams), streams[0].rate) == (["run"], 250)
    np.testing.assert_array_equal(z, X + 1j * Y)

    save(path, {"force": X, "response": COUNTS, "t": 1 + np.arange(len(X)) / 250})
    with pytest.raises(InputError, match=r"`channel.*force \(70000\), response \(70000 x 2\)"):
        open_recording(path)
    streams, channels = read(path, channel=["force", "response:1"])
    assert names(streams) == ["run:force", "run:response:1"]
    assert (streams[0].rate, streams[0].start) == (250, 1)
    np.testing.assert_array_equal(channels, [X, Y])

    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(InputError, match="truncated"):
        open_recording(path, channel=["force"])


def test_matlab_structures_are_opened(tmp_path):
    save_matlab(tmp_path / "s.mat", {"a": {"x": X, "dt": 0.5}, "b": {"x": Y, "dt": 0.25}})
    streams, (y,) = read(tmp_path / "s.mat", channel=["b.x"])
    assert streams[0].rate == 4
    np.testing.assert_array_equal(y, Y)


def test_variables_of_one_channel_each_have_an_index(tmp_path):
    scipy.io.savemat(tmp_path / "s.mat", {"x": X, "y": Y, "fs": 10})
    streams, channels = read(tmp_path / "s.mat", channel=[1, "x"])
    assert names(streams) == ["s:y", "s:x"]
    np.testing.assert_array_equal(channels, [Y, X])


def test_rates_that_disagree_are_not_guessed(tmp_path):
    save_npz(tmp_path / "s.npz", {"x": X, "fs": 100, "sample_rate": 200})
    with pytest.raises(InputError, match=r"100 Hz from 'fs', 200 Hz from 'sample_rate'.*`rate"):
        open_recording(tmp_path / "s.npz")


def test_hdf5_attributes_of_a_group(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["run/pressure"] = X
        file["run"].attrs.update(sample_rate_khz=2, start_time=7.5)
    (stream,), _ = read(tmp_path / "h.h5")
    assert (stream.rate, stream.start) == (2000, 7.5)


def test_gwosc_strain_is_named_after_its_detector(tmp_path):
    with h5py.File(tmp_path / "V-V1.hdf5", "w") as file:
        file.update({"strain/Strain": X * 1e-25, "meta/Detector": "V1", "quality/DQmask": Y})
        file["strain/Strain"].attrs.update(Xstart=1187008867, Xspacing=1 / 4096)
    (stream,), (strain,) = read(tmp_path / "V-V1.hdf5")
    assert (stream.name, stream.rate, stream.start) == ("V1", 4096, 1187008867)
    np.testing.assert_array_equal(strain, X * 1e-25)
    for span in [(1187008868, 1187008869), (1, 2)]:
        (stream,), (part,) = read(tmp_path / "V-V1.hdf5", span=span)
        assert stream.start == 1187008868
        np.testing.assert_array_equal(part, strain[4096:8192])
    with pytest.raises(InputError, match="run from 1187008867 to"):
        open_recording(tmp_path / "V-V1.hdf5", span=(100, 200))


def test_gwosc_masks_are_reported(tmp_path):
    with h5py.File(tmp_path / "g.hdf5", "w") as file:
        file["strain/Strain"] = X
        file["quality/simple/DQmask"], file["quality/injections/Injmask"] = [3, 1, 1], [1, 1, 0]
        file["quality/simple/DQShortnames"] = [b"DATA", b"BURST_CAT1"]
        file["quality/injections/InjShortnames"] = [b"NO_CBC_HW_INJ", b"NO_CW_HW_INJ"]
        file["quality/simple/DQmask"].attrs["Xstart"] = 1000
    with open_recording(tmp_path / "g.hdf5", rate=1) as recording:
        quality, injections = recording.notices
    assert quality.endswith("2 s from GPS 1001 on fail BURST_CAT1")
    assert "NO_CBC_HW_INJ" in injections


def save_sigmf(folder, data, captures=(), **about):
    about = {"datatype": "ci16_le", "sample_rate": 1000} | about
    meta = {
        "global": {f"core:{key}": value for key, value in about.items()},
        "captures": [{f"core:{key}": value for key, value in one.items()} for one in captures],
    }
    (folder / "r.sigmf-meta").write_text(json.dumps(meta))
    (folder / about.get("dataset", "r.sigmf-data")).write_bytes(data)
    return folder / "r.sigmf-meta"


def test_sigmf_by_any_of_its_names(tmp_path):
    capture = {"sample_start": 0, "datetime": "1970-01-02T00:00:00.500000000Z"}
    save_sigmf(tmp_path, (COUNTS / 7).astype(">f8").tobytes(), [capture], datatype="cf64_be")
    with tarfile.open(tmp_path / "r.sigmf", "w") as archive:
        for name in ("r.sigmf-meta", "r.sigmf-data"):
            archive.add(tmp_path / name, f"r/{name}")
    for name in ("r.sigmf-meta", "r.sigmf-data", "r.sigmf", "r"):
        (stream,), (z,) = read(tmp_path / name)
        assert (stream.name, stream.rate, stream.start) == ("r", 1000, 86400.5)
        np.testing.assert_array_equal([z.real, z.imag], [X / 7, Y / 7])


def test_sigmf_headers_offsets_and_gaps(tmp_path):
    data = b"HEAD" + COUNTS[:100].tobytes() + b"HD" + COUNTS[100:200].tobytes() + b"END"
    captures = [
        {"sample_start": 500, "global_index": 9000, "header_bytes": 4},
        {"sample_start": 600, "global_index": 9130, "header_bytes": 2},
    ]
    about = {"datatype": "ri16_le", "num_channels": 2, "offset": 500, "trailing_bytes": 3}
    _, (y,) = read(save_sigmf(tmp_path, data, captures, dataset="x.bin", **about), channel=[1])
    np.testing.assert_array_equal(y, np.insert(Y[:200], 100, [np.nan] * 30))


@pytest.mark.parametrize(("later", "gap"), [("01Z", 0), ("01.000Z", 600), ("03Z", 2600)])
def test_sigmf_dates_show_gaps_only_beyond_their_precision(tmp_path, later, gap):
    captures = [
        {"sample_start": 0, "datetime": "2024-01-01T00:00:00Z"},
        {"sample_start": 400, "datetime": f"2024-01-01T00:00:{later}"},
        {"sample_start": 5000},
    ]
    _, (z,) = read(save_sigmf(tmp_path, COUNTS[:800].tobytes(), captures))
    assert (len(z), np.isnan(z).sum()) == (800 + gap, gap)


@pytest.mark.parametrize(
    ("data", "about", "message"),
    [
        (bytes(402), {}, "truncated"),
        (bytes(400), {"sample_rate": None}, "`rate"),
        (bytes(400), {"datatype": "cq7"}, "not a type of sample"),
        (bytes(400), {"num_channels": "two"}, "not valid SigMF"),
    ],
)
def test_bad_sigmf(tmp_path, data, about, message):
    with pytest.raises(InputError, match=message):
        open_recording(save_sigmf(tmp_path, data, **about))


@pytest.mark.parametrize(
    ("dtype", "stored", "expected"),
    [
        ("int16", COUNTS, [X, Y]),
        ("S16_BE", COUNTS.astype(">i2"), [X, Y]),
        ("<f8", COUNTS.astype("<f8"), [X, Y]),
        ("complex64", COUNTS.astype("<f4"), [X + 1j * Y]),
        ("cu8", np.array([0, 255, 127, 128], "u1"), [[-127.5 + 127.5j, -0.5 + 0.5j]]),
    ],
)
def test_raw_samples(tmp_path, dtype, stored, expected):
    stored.tofile(tmp_path / "raw.bin")
    _, channels = read(tmp_path / "raw.bin", dtype=dtype, interleaved=len(expected), rate=1)
    np.testing.assert_array_equal(channels, expected)


@pytest.fixture
def pipe_in(monkeypatch):
    def pipe_in(raw):
        stdin = SimpleNamespace(buffer=io.BufferedReader(raw), isatty=lambda: False)
        monkeypatch.setattr(sys, "stdin", stdin)

    return pipe_in


def test_piped_samples_come_as_they_arrive(pipe_in):
    reading, writing = os.pipe()
    with io.FileIO(reading) as raw, io.FileIO(writing, "w") as writer:
        pipe_in(raw)
        writer.write(COUNTS.tobytes()[:7])
        with open_recording("-", dtype="int16", rate=1) as recording:
            blocks = recording.blocks()
            assert next(blocks)[0].tolist() == COUNTS.ravel()[:3].tolist()
            writer.write(COUNTS.tobytes()[7:10])
            assert next(blocks)[0].tolist() == COUNTS.ravel()[3:5].tolist()


def test_a_piped_wav_or_table_needs_no_flags(pipe_in):
    wave = io.BytesIO()
    soundfile.write(wave, COUNTS, 8000, format="WAV")
    pipe_in(io.BytesIO(wave.getvalue()))
    streams, channels = read("-")
    assert (names(streams), streams[0].rate) == (["stdin:0", "stdin:1"], 8000)
    np.testing.assert_array_equal(channels, [X / 32768, Y / 32768])
    pipe_in(io.BytesIO(b"t (s),a\n0,5\n1,3\n2,4\n"))
    assert read("-")[1][0].tolist() == [5, 3, 4]


@pytest.mark.parametrize("suffix", ["wav", "flac", "npy", "mat", "h5", "sigmf-meta", "csv", "bin"])
@pytest.mark.parametrize(
    "content",
    [b"", b"<html>404 Not Found</html>\n", COUNTS[:500].tobytes()],
    ids=["empty", "web page", "noise"],
)
def test_empty_and_wrong_files_get_one_line(tmp_path, suffix, content):
    path = tmp_path / f"file.{suffix}"
    path.write_bytes(content)
    with pytest.raises(InputError, match=rf"^\S*file\.{suffix}: [^\n]+$"):
        open_recording(path, rate=100)


@pytest.mark.parametrize(
    "option", [{"rate": 0}, {"rate": np.nan}, {"time_unit": "fortnight"}, {"interleaved": 0}]
)
def test_impossible_options(option):
    with pytest.raises(SettingsError, match="is not valid"):
        open_recording("unread.wav", **option)


def test_names_are_made_unique_across_files(tmp_path):
    np.save(tmp_path / "a.npy", X)
    with open_recordings([tmp_path / "a.npy"] * 3, print, rate=1) as recordings:
        assert [names(one.channels) for one in recordings] == [["a"], ["a#2"], ["a#3"]]
