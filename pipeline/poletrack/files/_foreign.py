"""Recognises formats that poletrack does not read, and tells the user how to convert each."""

import re
import struct
from pathlib import Path

from poletrack.core import InputError

_FFMPEG = "convert it with 'ffmpeg -i FILE out.wav'"
_UNPACK = "unpack it first"
_NO_SAMPLES = "give a recording"

_SIGNATURES = {
    rb"IGWD\0": (
        "a GWF frame file",
        "pass gwpy's TimeSeries.read to poletrack, or save it as HDF5",
    ),
    rb"MDF {5}|UnFinMF ": ("ASAM MDF", "export it as Parquet or CSV with asammdf"),
    rb"(0 {7}|\xffBIOSEMI).{160}\d\d\.\d\d\.\d{4}\.\d\d\.\d\d": (
        "EDF or BDF",
        "export it as CSV with EDFbrowser, pyedflib or MNE",
    ),
    rb"....ftyp": ("MPEG-4 (m4a or mp4)", _FFMPEG),
    rb"\x1a\x45\xdf\xa3": ("Matroska or WebM", _FFMPEG),
    rb"\x30\x26\xb2\x75\x8e\x66": ("Windows Media", _FFMPEG),
    rb"#!AMR|wvpk|RIFF....AVI ": ("a sound or video format that libsndfile lacks", _FFMPEG),
    rb"CDF[\x01\x02\x05]": ("NetCDF 3", "convert it with 'nccopy -k nc4', or pass it from xarray"),
    rb"\x0e\x03\x13\x01": ("HDF4", "convert it with h4toh5"),
    rb"ARROW1\0|FEA1": ("Feather", "save it as Parquet with pyarrow or pandas"),
    rb"SQLite format 3\0": ("a SQLite database", "export its table as CSV"),
    rb"ABF[ 2]": ("an Axon binary file", "export it as CSV with pyabf"),
    rb'"TOB[123]"': ("a Campbell binary table", "convert it to TOA5 with CardConvert"),
    rb".{0,16}WAVEDESC|..:WFM#|:WFMP": ("an oscilloscope's waveform", "export it as CSV"),
    rb"(AG|RG)(10|0[1-3])....(....)?[\x01-\x20]\0\0\0": (
        "the binary waveform of a Keysight, Agilent or Rigol oscilloscope",
        "export it as CSV or HDF5",
    ),
    rb"SIMPLE  = ": ("FITS", "pass its table from astropy to poletrack"),
    rb"BZh\d1AY|\xfd7zXZ\0|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar": (
        "an archive",
        _UNPACK,
    ),
    rb"\x80[\x04\x05]\x95": ("a pickle, which is not safe to load", "save it with numpy.save"),
    rb"%PDF-|\x89PNG\r\n|\xff\xd8\xff[\xe0\xe1]..(JFIF|Exif)": (
        "a document or a picture",
        _NO_SAMPLES,
    ),
}
_OBSPY = "convert it to miniSEED with ObsPy"
_SUFFIXES = {
    (".sgy", ".segy", ".sg2", ".seg2"): ("SEG-Y or SEG-2", _OBSPY),
    (".aac", ".ac3"): ("compressed sound that libsndfile lacks", _FFMPEG),
    (".dxd", ".d7d"): ("a Dewesoft recording", "export it as MATLAB, UFF or CSV"),
}
_SAC_HEADER = 632
_WORDS = re.compile(rb"[A-Za-z][ -~]{23,}")


def refuse_if_foreign(path: Path, head: bytes, *, is_said_raw: bool) -> None:
    """Raise `InputError`, with advice on conversion, if the file has a known unsupported format.

    `head` holds the file's first bytes. If `is_said_raw`, the file was declared to hold raw
    samples: its extension is then ignored, but a recognised signature is still refused.
    """
    found = next((x for key, x in _SIGNATURES.items() if re.match(key, head, re.DOTALL)), None)
    if _is_sac(head, path.stat().st_size):
        found = "SAC", _OBSPY
    if not (found or is_said_raw):
        found = next((x for key, x in _SUFFIXES.items() if path.suffix.lower() in key), None)
        if path.suffix.lower() == ".dat" and path.with_suffix(".hea").is_file():
            found = "a WFDB record", "export it as CSV with 'rdsamp -c -p -v'"
    if found:
        raise InputError(f"it is {found[0]}, which poletrack does not read; {found[1]}")


def seems_to_have_header(head: bytes) -> bool:
    """Say whether a file's first bytes mix readable words with binary data, as a header does."""
    share = sum(0x20 <= byte < 0x7F for byte in head) / len(head)
    return any(re.search(rb"[A-Za-z]{4}", run) for run in _WORDS.findall(head)) and share < 0.98


def _is_sac(head: bytes, size: int) -> bool:
    if len(head) < _SAC_HEADER:
        return False
    for order in "<>":
        version, count = struct.unpack_from(f"{order}i8xi", head, 304)
        if version in (6, 7) and 0 < 4 * count <= size - _SAC_HEADER <= 8 * count + 176:
            return True
    return False
