"""The table of all readable formats. It drives format detection and the list in error messages."""

from typing import NamedTuple

_TIME = ("time_column", "time_unit")
_TABLE = (*_TIME, "time_axis", "time_zone", "date_order")
_TEXT = (*_TABLE, "decimal", "encoding")
_ARRAYS = (*_TIME, "time_axis", "time_zone")

_VARIABLES = "an attribute, a scalar (`fs`, `dt`, `t0`, ...) or a vector of time"


class FileFormat(NamedTuple):
    """A file format and its reader, which is the function ``read(request) -> Source`` in
    `module`.
    """

    name: str
    module: str
    """The reader's module. It is imported on demand, because most readers load a large library."""
    timing: str
    """A description, for users, of where the rate and the start time come from."""
    channels: str
    """A description, for users, of what the channels are."""
    signature: bytes = b""
    """A regular expression that matches the first bytes of a file in this format."""
    suffixes: tuple[str, ...] = ()
    """The format's file extensions.

    Except for SigMF, they are used only if no signature matches.
    """
    options: tuple[str, ...] = ()
    """The `SPECIAL_OPTIONS` that the reader uses. Giving any of the others causes a note."""
    extra: str = ""
    """The pip extra that the format needs, or "" for none."""
    library: str = ""
    """The module that `extra` installs, which is checked before the reader runs.

    If this is empty, the reader does the check itself, once it has confirmed the file's format.
    """


SPECIAL_OPTIONS = ("dtype", *_TEXT)

# fmt: off
FORMATS = {
    "sound": FileFormat(
        "WAV, FLAC, MP3 and other sound", "_sound",
        "the header", "`0`, `1`, ...; integers are scaled to ±1",
        rb"RIF[FX]|RF64|fLaC|OggS|FORM\0|caff\0|NIST_1A|\.snd|riff\.\x91",
        (".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".au", ".caf", ".w64"),
    ),
    "text": FileFormat(
        "CSV and other text", "_text.reader",
        "a column of time, or a line above the table", "the columns; the file may be gzipped",
        options=_TEXT,
    ),
    "parquet": FileFormat(
        "Parquet", "_parquet",
        "a column of time, or metadata such as `sample_rate`", "the columns",
        rb"PAR1[\0-\x1f]", (".parquet",), _TABLE,
    ),
    "numpy": FileFormat(
        "NumPy (.npy, .npz)", "_numpy",
        f"a first column of time; in .npz, {_VARIABLES}", "the arrays and their columns",
        rb"\x93NUMPY", (".npy", ".npz"), _ARRAYS,
    ),
    "hdf5": FileFormat(
        "HDF5, NetCDF 4 and MATLAB 7.3", "_hdf5",
        f"{_VARIABLES}; GWOSC's files have GPS time",
        "the variables and their columns, unpacked; of GWOSC's files, the strain",
        rb"\x89HDF\r\n|MATLAB 7\.3", (".h5", ".hdf5", ".hdf"), _ARRAYS,
    ),
    "matlab": FileFormat(
        "MATLAB up to 7", "_matlab",
        _VARIABLES, "the variables and their columns",
        rb"MATLAB 5\.0", (".mat",), _ARRAYS,
    ),
    "sigmf": FileFormat(
        "SigMF", "_sigmf",
        "`core:sample_rate` and `core:datetime`", "`0`, `1`, ...",
        suffixes=(".sigmf", ".sigmf-meta", ".sigmf-data"),
    ),
    "raw": FileFormat(
        "raw samples", "_raw",
        "`--rate`", "as many as `--interleaved` says",
        options=("dtype",),
    ),
    "excel": FileFormat(
        "Excel (.xlsx, .xls)", "_excel",
        "a column of time, or a cell above the table",
        "the columns of the fullest sheet; `--channel SHEET:` chooses another",
        rb"PK\x03\x04|\xd0\xcf\x11\xe0", (), (*_TABLE, "decimal"), "excel",
    ),
    "tdms": FileFormat(
        "TDMS", "_tdms",
        "the waveform, a property, or a channel of time in its group",
        "by name, `GROUP/NAME` or `GROUP`, with their scaling",
        rb"TDSm", (), (*_TIME, "time_zone"), "tdms", "nptdms",
    ),
    "uff": FileFormat(
        "UFF 58", "_uff",
        "the abscissa", "the time responses, by the response's name, the title or the node",
        rb"\s* {4}-1 *\r?\n {2,4}(15|18|55|58|82|151|164|1858|24\d\d)[b\s].*[A-DF-Za-df-z]{3}",
        extra="uff", library="pyuff",
    ),
    "comtrade": FileFormat(
        "COMTRADE (.cfg, .dat, .cff)", "_comtrade",
        "the configuration", "the analogue ones, scaled, without the transformer's ratio",
        options=("time_zone", "encoding"), extra="comtrade", library="comtrade",
    ),
    "seismic": FileFormat(
        "miniSEED", "_seismic",
        "the records", "`NET.STA.LOC.CHA`, or by the station's or channel's code; in counts",
        rb"[\d \0]{6}[DRQM][ \0][ -~\0]{12}([\x07\x08].|.[\x07\x08])|MS\x03|000001V 010",
        (".mseed", ".miniseed"), extra="seismic", library="pymseed",
    ),
}
# fmt: on


def readable_formats() -> str:
    """Return the names of all readable formats as one string, for use in a message."""
    return "; ".join(one.name for one in FORMATS.values())
