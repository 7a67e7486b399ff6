"""What a file states beats a guess, and a guess that decides the result names its option."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import h5py
import nptdms
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from scipy.io import savemat

import poletrack
from poletrack import InputError, SettingsError

X, Y = np.random.default_rng(0).integers(-999, 999, (2, 200))
T = np.arange(200) / 500
NOON = datetime(2024, 6, 21, 12)
UNIX = NOON.replace(tzinfo=UTC).timestamp()


@pytest.fixture
def table(tmp_path):
    """Return a function that writes lines of titles and then columns, and reads them."""

    def read(titles, *columns, encoding="utf-8", options=(), **more):
        rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
        (tmp_path / "r.csv").write_text("\n".join([titles, *rows, ""]), encoding)
        return poletrack.read(tmp_path / "r.csv", **dict(options), **more)

    return read


def labels(signal):
    return [name.partition(":")[2] for name in signal.names]


def has_note(signal, text):
    return any(text in note for note in signal.notes)


def every(seconds, count=200, start=NOON):
    return [start + timedelta(seconds=seconds * k) for k in range(count)]


def test_two_stated_rates_are_refused_or_noted(tmp_path, table):
    def tdms(own):
        rates = {"SamplingFrequency[Hz]": 500.0, "ADC Sample Rate (Hz)": 8000.0}
        with nptdms.TdmsWriter(tmp_path / "r.tdms") as writer:
            writer.write_segment([nptdms.RootObject(rates), nptdms.ChannelObject("g", "x", X, own)])
        return tmp_path / "r.tdms"

    with pytest.raises(InputError, match=r"different rates: 500 Hz .*, 8000 Hz .*`rate=HZ`"):
        poletrack.read(tdms({}))
    assert poletrack.read(tdms({}), rate=500).notes == []
    signal = poletrack.read(tdms({"wf_increment": 0.002}))
    assert (signal.rate, has_note(signal, "and not 8000 Hz")) == (500, True)
    signal = table("# Sample rate: 250 Hz\ntime (s),x", T, X)
    assert (signal.rate, has_note(signal, "not a stated 250 Hz (see `rate`)")) == (500, True)


def test_the_axis_of_time_is_stated_guessed_aloud_or_given(tmp_path):
    matrix = np.arange(40 * 50.0).reshape(40, 50) % 7
    with h5py.File(path := tmp_path / "m.h5", "w") as file:
        file["x"], file["fs"] = matrix, 500
    guessed = poletrack.read(path)
    assert (guessed.samples.shape, has_note(guessed, "`time_axis=0`")) == ((50, 40), True)
    assert poletrack.read(path, time_axis=0).notes == []
    with h5py.File(path, "a") as file:
        file["x"].dims[0].label = "time"
    for signal in (poletrack.read(path), poletrack.read(matrix, rate=500, time_axis=0)):
        np.testing.assert_array_equal(signal.samples, matrix)
    np.testing.assert_array_equal(poletrack.read(path, time_axis=1).samples, matrix.T)
    with pytest.raises(InputError, match="`time_axis=0` if it is 40 samples of 50 channels"):
        poletrack.read(matrix, rate=500)


@pytest.mark.parametrize("axis", [0, 1])
def test_the_axis_of_a_text_can_be_given(tmp_path, axis):
    for matrix in (X.reshape(4, 50), X.reshape(50, 4)):
        np.savetxt(tmp_path / "m.txt", matrix)
        signal = poletrack.read(tmp_path / "m.txt", rate=1, time_axis=axis)
        np.testing.assert_array_equal(signal.samples, matrix.T if axis else matrix)


@pytest.mark.parametrize(
    ("titles", "names"),
    [
        ("x-axis,2,4\nsecond,Volt,Volt", ["2", "4"]),
        ("time (s),x=0.1m,x=0.2m", ["x=0.1m", "x=0.2m"]),
        ("time,x=1,x=2\ns,V,V", ["x=1", "x=2"]),
    ],
)
def test_names_may_be_numbers_or_hold_an_equals_sign(table, titles, names):
    assert labels(table(titles, T, X, Y)) == names
    np.testing.assert_array_equal(table(titles, T, X, Y, channel=names[0]).samples[:, 0], X)


@pytest.mark.parametrize(
    ("titles", "options", "hours", "note"),
    [
        (
            '"Date Time, GMT-07:00",x',
            {},
            7,
            "GMT-07:00, the zone named in the file (see `time_zone`)",
        ),
        ("Time (CEST),x", {}, -2, "CEST"),
        ("# Time zone: Asia/Kolkata\ntime,x", {}, -5.5, "Asia/Kolkata"),
        ("Time (CST),x", {}, 0, "taken as UTC (see `time_zone`)"),
        ("Time (CEST),x", {"time_zone": "America/Denver"}, 6, None),
        ("Time (UTC),x", {}, 0, None),
    ],
)
def test_the_zone_of_dates(table, titles, options, hours, note):
    signal = table(titles, every(600), X, **options)
    assert signal.start == UNIX + 3600 * hours
    assert has_note(signal, note) if note else signal.notes == []


@pytest.mark.parametrize("first", [datetime(2024, 3, 30, 12), datetime(2024, 10, 26, 12)])
def test_local_dates_run_evenly_through_a_change_of_the_clocks(table, first):
    moments = every(600, start=first.replace(tzinfo=UTC))
    local = [one.astimezone(ZoneInfo("Europe/Berlin")).replace(tzinfo=None) for one in moments]
    signal = table("time,x", local, X, time_zone="Europe/Berlin")
    assert (signal.start, signal.notes) == (moments[0].timestamp(), [])
    np.testing.assert_array_equal(signal.samples[:, 0], X)
    if first.month == 10:
        with pytest.raises(InputError, match="`time_zone` if summer time has ended"):
            table("time,x", local, X)


def test_options_that_are_wrong_or_do_not_apply_are_named(table):
    for option in ({"time_zone": "Mars"}, {"time_axis": 2}, {"encoding": "hex"}, {"start": "soon"}):
        with pytest.raises(SettingsError, match=r"Mars|time_axis=2|hex|soon"):
            table("t (s),x", T, X, options=option)
    assert has_note(table("time,x", [f"{x}Z" for x in every(1)], X, time_zone="CET"), "is ignored")
    given = table("t (s),x", T, X, start="2024-06-21T14:00", time_zone="+02:00")
    assert (given.start, given._is_dated) == (UNIX, True)
    part = table("time,x", every(1), X, span=("2024-06-21T12:01", "2024-06-21T12:02Z"))
    np.testing.assert_array_equal(part.samples[:, 0], X[60:120])


@pytest.mark.parametrize(
    ("style", "first", "step", "note"),
    [
        ("%m/%d/%y %I:%M:%S %p", NOON, 600, None),  # Only one order makes 06/21/24 a date.
        ("%d/%m/%Y %H:%M", datetime(2024, 10, 6), 300, None),  # The 13th comes in row 2,017.
        ("%m/%d/%Y %H:%M", datetime(2024, 10, 6), 120, "month, day, year (see `date_order`)"),
        ("%d.%m.%Y %H:%M:%S", datetime(2024, 10, 6), 1, "day, month, year (see `date_order`)"),
        ("%d-%b-%y %H:%M", datetime(1998, 10, 6), 60, None),
    ],
)
def test_the_order_of_a_date_is_found_from_the_whole_file(table, style, first, step, note):
    dates = [date.strftime(style) for date in every(step, 2100, first)]
    signal = table("time (UTC),x", dates, np.resize(X, 2100))
    assert (signal.start, signal.rate) == (first.replace(tzinfo=UTC).timestamp(), 1 / step)
    assert has_note(signal, note) if note else signal.notes == []


def test_a_date_in_several_columns(tmp_path):
    rows = (f"{date:%y %m %d %H %M} {x} {y} 1" for date, x, y in zip(every(600), X, Y, strict=True))
    lines = ["#YY MM DD hh mm WDIR WSPD GST", "#yr mo dy hr mn degT m/s m/s", *rows]
    (tmp_path / "buoy.txt").write_text("\n".join(lines))
    signal = poletrack.read(tmp_path / "buoy.txt")
    assert (labels(signal), signal.start, signal.rate) == (["WDIR", "WSPD", "GST"], UNIX, 1 / 600)


@pytest.mark.parametrize(
    ("title", "in_1970", "unit", "note"),
    [
        ("time (days)", 25_569, 86_400, "as in a spreadsheet"),
        ("time (days)", 719_529, 86_400, "as in MATLAB"),
        ("MJD time (days)", 40_587, 86_400, "Modified Julian"),
        ("time (s)", 2_082_844_800, 1, "from 1904"),
        ("time (s)", 0, 1, "Unix time"),
    ],
)
def test_the_day_from_which_a_clock_counts(table, title, in_1970, unit, note):
    stamps = in_1970 + (UNIX + 60 * np.arange(200)) / unit
    signal = table(f"{title},x", stamps, X)
    assert (signal.start, signal.rate) == (pytest.approx(UNIX, abs=1e-4), 1 / 60)
    assert has_note(signal, note) and has_note(signal, "(see `start`)")  # noqa: PT018
    assert not has_note(table(f"{title},x", stamps, X, start=0), note)


@pytest.mark.parametrize(("first", "digits"), [(-2.0, 3), (0.0, 3), (-12.0, 4), (8.5, 4)])
def test_stamps_of_a_few_significant_digits(table, first, digits):
    values = np.resize(X, 4000)
    signal = table("t (s),x", [f"{first + k / 1000:.{digits}g}" for k in range(4000)], values)
    assert (signal.rate, signal.start) == (1000, first)
    np.testing.assert_array_equal(signal.samples[:, 0], values)


def test_every_tag_of_influxdb_parts_its_series(table):
    stamps = [f"{date.isoformat()}Z" for date in every(1, 100)]
    sites, fields = ["north"] * 100 + ["south"] * 100, (["a"] * 50 + ["b"] * 50) * 2
    times = stamps[:50] * 2 + stamps[50:] * 2
    signal = table("table,_time,_value,_field,site", np.arange(200) // 50, times, X, fields, sites)
    assert labels(signal) == ["a north", "b north", "a south", "b south"]
    np.testing.assert_array_equal(signal.samples[50:, 3], X[150:])


def test_nested_counters_are_no_channels(table):
    rows = np.arange(200)
    signal = table("Frame,Sub Frame,A,B", rows // 20 + 1, rows % 20, X, Y, rate=2000)
    assert (labels(signal), has_note(signal, "Frame, Sub Frame (see `channel`)")) == (
        ["A", "B"],
        True,
    )


def test_a_late_remark_is_left_out_but_a_bad_number_is_not(table):
    dates, values = [*every(600, 1500), NOON + timedelta(days=10.42)], [*np.resize(X, 1500), ""]
    signal = table("time,Temp,Stopped", dates, values, [""] * 1500 + ["Logged"])
    np.testing.assert_array_equal(signal.samples[:, 0], values[:-1])
    assert has_note(signal, "'Stopped' is text")
    with pytest.raises(InputError, match="line 1502 has 'oops' in 'late'"):
        table("time,Temp,late", dates, values, [""] * 1400 + [1] * 100 + ["oops"])


def test_a_code_page_is_guessed_aloud_given_or_found_from_a_name(table):
    arguments = "t (s),Ток,Напряжение", T, X, Y
    assert has_note(table(*arguments, encoding="cp1251"), "cp1252 (see `encoding`)")
    assert labels(table(*arguments, encoding="cp1251", options={"encoding": "cp1251"}))[0] == "Ток"
    chosen = table(*arguments, encoding="cp1251", channel="Напряжение")
    np.testing.assert_array_equal(chosen.samples[:, 0], Y)
    assert table("t (s),T (°C)", T, X, encoding="cp1252").notes == []


def test_i_and_q_in_turn(table):
    arguments = "IQ_span,400\ntime (s),ref", T, X
    assert has_note(table(*arguments), "(see `iq`)")
    signal = table(*arguments, iq=True)
    assert signal.rate == 250
    np.testing.assert_array_equal(signal.samples[:, 0], X[::2] + 1j * X[1::2])


def test_a_start_and_a_step_by_other_names(tmp_path):
    savemat(tmp_path / "m.mat", {"signals": np.column_stack([5 + T, X]), "tstep": 0.002})
    with h5py.File(tmp_path / "scope.h5", "w") as file:
        file.create_group("one").attrs.update(XInc=0.002, XOrg=5.0)
        file["one/data"] = X
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file.update(Data=X, Spacing=[0.002], StartTime=[5.0])
    for signal in map(poletrack.read, tmp_path.iterdir()):
        assert (signal.rate, signal.start, signal.samples.T.tolist()) == (500, 5, [X.tolist()])


def test_variables_with_different_clocks_are_not_put_on_one(tmp_path):
    with h5py.File(tmp_path / "two.h5", "w") as file:
        file.update({"a/x": X, "a/time_s": T, "b/x": Y, "b/time_s": 2 * T})
    with pytest.raises(InputError, match="different clocks"):
        poletrack.read(tmp_path / "two.h5", channel="x")
    assert poletrack.read(tmp_path / "two.h5", channel="b/x").rate == 250


def test_a_comtrade_rate_that_follows_the_mains(tmp_path):
    rates = np.repeat([2400.0, 2401.0, 2399.0, 2400.5], 50)
    times = np.append(0, np.cumsum(1 / rates[1:]))
    stated = "".join(f"{rates[stop - 1]},{stop}\n" for stop in range(50, 201, 50))
    date = "21/06/2024,12:00:00.000000\n"
    config = f"a,b,1999\n1,1A,0D\n1,U,,,V,1,0,0,-9,9,1,1,S\n50\n4\n{stated}{date}{date}ASCII\n1\n"
    (tmp_path / "r.cfg").write_text(config)
    (tmp_path / "r.dat").write_text("".join(f"{k + 1},0,{x}\n" for k, x in enumerate(X)))
    signal = poletrack.read(tmp_path / "r.cfg")
    np.testing.assert_array_equal(signal.samples[:, 0], X)
    np.testing.assert_allclose(signal.times - UNIX, times, atol=0.03 / 2400)


def test_raw_files_ask_for_their_type_and_headers_are_noticed(tmp_path):
    samples = np.sin(T * 99).astype("f4").tobytes()
    (path := tmp_path / "r.raw").write_bytes(samples)
    with pytest.raises(InputError, match="`dtype='int16'`"):
        poletrack.read(path, rate=500)
    assert poletrack.read(path, rate=500, dtype="float32").notes == []
    path.write_bytes(np.array([200, 1, 140], "i4").tobytes() + samples)
    assert has_note(poletrack.read(path, rate=500, dtype="float32"), "a header")
    path.write_bytes(b"AG10" + np.array([812, 1], "<i4").tobytes() + samples)
    with pytest.raises(InputError, match="oscilloscope"):
        poletrack.read(path, rate=500, dtype="float32")


def test_workbooks_with_far_formats_long_clocks_and_a_counter(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    sheet.append(["#", "Time", "x"])
    for k, x in enumerate(X):
        sheet.append([k + 1, (20 + k / 6) / 24, x])  # The clock passes 24 h, and then 48 h.
        sheet.cell(k + 2, 2).number_format = "hh:mm:ss"
    sheet["XFD1048576"].number_format = "0.00"
    book.save(tmp_path / "b.xlsx")
    signal = poletrack.read(tmp_path / "b.xlsx")
    assert (signal.rate, signal.start, signal.samples.T.tolist()) == (1 / 600, 72_000, [X.tolist()])


def test_objects_of_arrow_xarray_and_pandas_keep_their_clocks():
    dates = pd.to_datetime(every(0.002)).tz_localize("UTC").tz_convert("Asia/Tokyo")
    frame = pd.DataFrame({"time": dates, "x": X, "y": Y})
    since = "time", 1000 * T, {"units": "milliseconds since 2024-06-21 14:00:00 +2:00"}
    sources = [
        frame.convert_dtypes(dtype_backend="pyarrow"),
        pa.Table.from_pandas(frame),
        xr.Dataset({"x": ("time", X), "y": ("time", Y)}, {"time": since}),
        {k: frame.set_index("time")[k] for k in "xy"},
    ]
    for signal in map(poletrack.read, sources):
        assert (signal.rate, signal.start, signal.names, signal.notes) == (
            500,
            UNIX,
            ["x", "y"],
            [],
        )
        np.testing.assert_array_equal(signal.samples.T, [X, Y])


MISREAD = {
    "01_time_is_shorter_axis.nc": ({}, (40, 50), 500, 0),
    "01_time_is_shorter_axis_with_rate.h5": ({}, (40, 50), 500, 0),
    "02_scope_channels_124.csv": ({"channel": "4"}, (100, 1), 1000, 0),
    "03_zone_in_title.csv": ({}, (64, 1), 1 / 600, UNIX + 7 * 3600),
    "03_zone_in_title.xlsx": ({}, (64, 1), 1 / 600, UNIX + 7 * 3600),
    "04_influx_two_tags.csv": ({}, (100, 4), 500, UNIX),
    "05_time_in_three_digits.csv": ({}, (4000, 1), 1000, -2),
    "06_rate_follows_mains.cfg": ({}, (480, 1), 2400.4, UNIX),
    "07_cyrillic_names.cfg": ({"channel": "Ток"}, (64, 1), 1000, UNIX),
    "08_time_column_and_step.mat": ({}, (100, 1), 500, 5),
    "08_scope_xorg.h5": ({}, (100, 1), 500, -0.1),
    "08_frame_subframe.csv": ({"rate": 2000}, (200, 2), 2000, 0),
    "10_interleaved_600.tdms": ({}, (20, 600), 500, 0),
    "11_event_column.csv": ({"channel": 0}, (1500, 1), 1 / 600, UNIX),
    "12_date_mdy_short_year.csv": ({}, (200, 1), 1 / 600, UNIX),
    "12_date_shown_late.csv": ({}, (2100, 1), 1 / 300, UNIX + 106.5 * 86_400),
    "13_date_in_five_columns.txt": ({}, (300, 5), 1 / 600, UNIX),
    "16_equals_in_names.csv": ({"channel": "x=0.2m"}, (200, 1), 400, 0),
    "17_date_serial.csv": ({"time_unit": "d"}, (64, 1), 1, UNIX),
    "18_formatted_empty_cell.xlsx": ({}, (100, 1), 500, 0),
    "20_submillisecond_dates.xlsx": ({}, (600, 1), 2560, UNIX),
    "21_interleaved_iq.csv": ({"iq": True}, (100, 1), 500, 0),
}


@pytest.mark.parametrize("name", MISREAD)
def test_files_that_were_made_elsewhere(recordings, name):
    options, shape, rate, start = MISREAD[name]
    signal = poletrack.read(recordings / "misread" / name, **options)
    assert (signal.samples.shape, signal.rate) == (shape, pytest.approx(rate, rel=1e-5))
    assert signal.start == pytest.approx(start, abs=1e-5)


def test_a_date_in_spreadsheet_days_is_not_taken_for_seconds(table):
    days = 45464.5 + np.arange(200) / 8
    with pytest.raises(InputError, match="time_unit"):
        table("Date Time,x", days, X)
    assert table("Date Time,x", days, X, time_unit="d").rate == pytest.approx(1 / 10_800)
