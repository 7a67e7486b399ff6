"""Infers time columns, units and rates from the names of columns, variables and header fields."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from poletrack.core import InputError, may_be_unix_time
from poletrack.files._source import Request

TIME_UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_SPELLINGS = {
    r"ps|psecs?|picoseconds?": 1e-12,
    r"ns|nsecs?|nanos|nanose[ck]\w+": 1e-9,
    r"[uμ]s|[uμ]secs?|micros|mi[ck]rose[ck]\w+": 1e-6,
    r"ms|msecs?|millis|millise[ck]\w*": 1e-3,
    r"s|se[ck]s?|second[eis]?s?|sekunden?|segundos?": 1.0,
    r"mins?|minute[ns]?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"days?": 86400.0,
}
_ANY_SPELLING = re.compile("|".join(f"({spelling})" for spelling in _SPELLINGS))
_TIME_WORDS = re.compile(
    r"t|ts|tt|tvec|tout|times?|timestamps?|datetime|elapsed|epoch|gps|utc|millis|micros|seconds?"
    r"|zeit\w*|temps|tiempo|tempo|tijd|tid|aika|czas|время|时间|時間"
)
_INDEX_WORDS = re.compile(
    r"|#|i|k|n|x|no|nr|number|id|idx|index|row|record|seq|sequence|count|counter|point|scan"
    r"|(sub ?)?frame|unnamed 0|samples?( (index|number|no|nr|id|count))?"
)
_BRACKETS = re.compile(r"\s*[(\[{]([^)\]}]*)[)\]}]\s*$")

RATE_NAME = (
    r"sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|samp[ _]?rate|sfreq|srate|f_?s(?:amp(?:le)?)?"
    r"|abtastrate|^rate|^sr"
)
STEP_NAME = (
    r"sampl(?:e|ing)[ _]?(?:interval|period|time)|(?:[xt]|time)[ _]?(?:inc(?:rement)?|step|spacing)"
    r"|t_?interval"
    r"|increment|delta[ _]?[tx]|dt|^interval|^step|^dx|^spacing"
)
START_NAME = (
    r"start(?:ing)?[ _]?(?:time|gps)|gps[ _]?start|[xt][ _]?(?:0|start|origin|org)"
    r"|^start(?![ _]?\w)"
)


def words(name: str) -> list[str]:
    """Split ``"elapsedTime_ms"`` into ``["elapsed", "time", "ms"]``."""
    plain = unicodedata.normalize("NFKC", name)
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain).lower())


def split_unit(name: str) -> tuple[str, str]:
    """Split ``"Voltage (mV)"`` into ``("Voltage", "mV")``."""
    plain = name.translate({0xFF08: "(", 0xFF09: ")", 0xFF3B: "[", 0xFF3D: "]"})
    match = _BRACKETS.search(plain)
    return (plain[: match.start()], match[1].strip()) if match else (name, "")


def unit_seconds(text: str) -> float | None:
    """Return the length in seconds of the unit of time that `text` mentions.

    Return None if it mentions no unit, several units, or a compound unit such as ``m/s``.
    """
    found = _time_units(text)
    is_compound = re.search(r"(?:^|[\s(\[])[pnuµμmk][ /]s", text)
    return found.pop() if len(found) == 1 and not is_compound else None


def mentions_time_unit(text: str) -> bool:
    return bool(_time_units(text))


def _time_units(text: str) -> set[float]:
    matches = (_ANY_SPELLING.fullmatch(word) for word in words(text))
    return {list(_SPELLINGS.values())[(match.lastindex or 0) - 1] for match in matches if match}


def is_bare_time(name: str) -> bool:
    """Say whether `name` consists only of words for time and perhaps a unit, as ``time_ms``
    does.
    """
    own = words(split_unit(name)[0])
    return any(word != "ts" and not _ANY_SPELLING.fullmatch(word) for word in own) and (
        bool(_TIME_WORDS.fullmatch(own[0]))
        and all(_TIME_WORDS.fullmatch(word) or _ANY_SPELLING.fullmatch(word) for word in own)
    )


def names_time(name: str) -> bool:
    """Say whether `name` contains a word for time.

    Names such as ``Time_chan_1`` also match, so callers should check the column's values as well.
    """
    own = words(split_unit(name)[0])
    return any(map(_TIME_WORDS.fullmatch, own)) or own == ["x", "value"]  # LabVIEW's "X_Value".


def names_index(name: str) -> bool:
    """Say whether `name` is typical of a column that counts rows, such as "index" or "sample"."""
    return bool(_INDEX_WORDS.fullmatch(" ".join(words(name))))


def names_parts(first: str, second: str) -> bool:
    """Say whether two names denote a real and an imaginary part, such as "I" and "Q"."""
    real, imaginary = words(first), words(second)
    differences = [pair for pair in zip(real, imaginary, strict=False) if pair[0] != pair[1]]
    parts = [("re", "im"), ("real", "imag"), ("real", "imaginary"), ("i", "q")]
    return len(real) == len(imaginary) and len(differences) == 1 and differences[0] in parts


def unit_at_rate(stamps: np.ndarray, rate: float) -> float | None:
    """Return the unit, in seconds, in which `stamps` match `rate` to 20%, or None if no
    unit does.
    """
    if not len(steps := np.diff(stamps[np.isfinite(stamps)])):
        return None
    step = np.median(steps) or steps.mean()
    return next((unit for unit in TIME_UNITS.values() if abs(step * unit * rate - 1) < 0.2), None)


def stamp_unit(
    name: str, head: np.ndarray, stated: float | None, request: Request, rate: float | None = None
) -> float | None:
    """Return the unit of a time column in seconds, or None if the column only counts samples.

    `head` holds the first stamps. The unit is the first of these that applies: the user's
    `time_unit`; the `stated` unit; the unit that matches the file's `rate`; the unit that makes the
    stamps a plausible Unix time; seconds, if the stamps have fractions and do not look like a count
    of days. Other stamps could be in any unit, so they raise `InputError` unless a rate is known.
    """
    if request.time_unit:
        return TIME_UNITS[request.time_unit]
    if stated:
        return stated
    rate_known = bool(rate or request.rate)
    if rate and (fitting := unit_at_rate(head, rate)):
        return fitting
    head = head[np.isfinite(head)]
    for unit in ("s", "ms", "us", "ns"):
        if len(head) and may_be_unix_time(head[0] * TIME_UNITS[unit]) and names_time(name):
            request.guess(f"{name!r} is read as a date, counted in {unit}", "time_unit")
            return TIME_UNITS[unit]
    # Spreadsheets count days from 1900, and MATLAB from the year 0.
    in_days = len(head) > 1 and 2e4 < head[0] < 8e5
    in_days = in_days and ("date" in name.lower() or np.median(np.diff(head)) < 2e-5)
    if (head != np.rint(head)).any() and not in_days:
        if not request.rate:
            request.guess(f"{name!r} is assumed to be time in seconds", "time_unit")
        return 1.0
    if rate_known:
        return None
    first = ", ".join(f"{stamp:.15g}" for stamp in head[:3])
    raise InputError(
        f"{name!r} ({first}, ...) has no unit, so the sample rate is unknown; "
        "give `rate=HZ`, or `time_unit` (ns, us, ms, s, min, h or d)"
    )


def unique(names: Sequence[str]) -> list[str]:
    """Make names unique by renaming repeats to ``name#2``, ``name#3`` and so on."""
    taken: dict[str, None] = {}
    copies: Counter[str] = Counter()
    for name in names:
        free = name
        while free in taken:
            copies[name] += 1
            free = f"{name}#{copies[name] + 1}"
        taken[free] = None
    return list(taken)
