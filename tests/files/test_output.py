import csv
import io
import json

import numpy as np
import pyarrow.parquet
import pytest

from poletrack import InputError
from poletrack.core.settings import Stream
from poletrack.files import open_samples, open_table
from poletrack.files._recording import open_recording

COLUMNS = np.dtype([("stream", "U20"), ("track", "i8"), ("time", "f8")])
ROWS = np.array([('é, "x"', 1, 1126259462.4228516), ("b", 2, 1 / 3), ("c", 3, -2e-21)], COLUMNS)


def read_delimited(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t" if path.suffix == ".tsv" else ","))


READERS = {
    "csv": read_delimited,
    "tsv": read_delimited,
    "jsonl": lambda path: [json.loads(line) for line in path.read_text().splitlines()],
    "parquet": lambda path: pyarrow.parquet.read_table(path).to_pylist(),
}


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize("count", [0, 3])
def test_every_digit_comes_back(tmp_path, suffix, count):
    path = tmp_path / f"rows.{suffix}"
    with open_table(path, COLUMNS) as table:
        table.write(ROWS[:count][:1])
        table.write(ROWS[:count][1:])
    rows = [(row["stream"], int(row["track"]), float(row["time"])) for row in READERS[suffix](path)]
    assert rows == ROWS[:count].tolist()


@pytest.mark.parametrize("suffix", READERS)
def test_a_failure_leaves_the_old_file_and_no_draft(tmp_path, suffix):
    path = tmp_path / f"rows.{suffix}"
    path.write_text("yesterday")

    def interrupted():
        with open_table(path, COLUMNS) as table:
            table.write(ROWS)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "yesterday")


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1"])
def test_a_name_cannot_become_a_formula(tmp_path, name):
    with open_table(tmp_path / "rows.csv", COLUMNS) as table:
        table.write(np.array([(name, -1, -1.5)], COLUMNS))
    assert read_delimited(tmp_path / "rows.csv") == [
        {"stream": f"'{name}", "track": "-1", "time": "-1.5"}
    ]


def test_json_has_null_for_what_is_not_finite(tmp_path):
    with open_table(tmp_path / "rows.jsonl", COLUMNS) as table:
        table.write(np.array([("a", 0, np.inf)], COLUMNS))
    assert READERS["jsonl"](tmp_path / "rows.jsonl")[0]["time"] is None


@pytest.mark.parametrize(
    ("name", "message"), [("rows.xlsx", r"\.csv"), ("no/rows.csv", "folder does not exist")]
)
def test_a_bad_path_is_refused_on_opening(tmp_path, name, message):
    with pytest.raises(InputError, match=message), open_table(tmp_path / name, COLUMNS):
        pytest.fail("it was opened")


@pytest.mark.parametrize("suffix", ["wav", "npy", "csv"])
def test_written_samples_read_back(tmp_path, suffix):
    samples = (np.arange(100) % 7 + 1j * (np.arange(100) % 5)) / 8
    path = tmp_path / f"z.{suffix}"
    with open_samples(path, [Stream("z", 50.0, 0.0, True)], 100) as write:
        write([samples[:30]])
        write([samples[30:]])
    options = {"wav": {"iq": True}, "npy": {"rate": 50}, "csv": {}}[suffix]
    with open_recording(path, **options) as recording:
        assert recording.channels[0].rate == 50
        np.testing.assert_array_equal(recording.read(), [samples])


@pytest.mark.parametrize("suffix", [".csv", ".tsv"])
def test_a_long_table_is_the_text_that_pythons_csv_module_writes(tmp_path, suffix):
    rng, count = np.random.default_rng(0), 20_000
    table = np.zeros(count, [("name", "U8"), ("k", "i8"), ("x", "f8"), ("y", "f8"), ("is", "?")])
    table["name"] = np.repeat(["a", 'b,"c"', "", "d\ne\t", "é"], count // 5)
    table["k"], table["is"] = rng.integers(-(2**62), 2**62, count), rng.random(count) < 0.5
    table["x"] = rng.standard_normal(count) * 10.0 ** rng.integers(-12, 20, count)
    table["y"] = rng.choice([0.0, -0.0, np.nan, np.inf, 1e-4, 1e10, 5e-324, 3.0, 0.1], count)
    with open_table(path := tmp_path / f"long{suffix}", table.dtype) as writer:
        for part in np.array_split(table, 100):
            writer.write(part)
    expected = io.StringIO()
    plain = csv.writer(expected, delimiter="," if suffix == ".csv" else "\t", lineterminator="\n")
    plain.writerows([table.dtype.names, *table.tolist()])
    assert path.read_text(encoding="utf-8").split("\n") == expected.getvalue().split("\n")
