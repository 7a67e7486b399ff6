"""What the names of columns, variables and header fields say about time."""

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
    """The length of the unit of time in `text`. None if it has several, or one such as ``m/s``."""
    found = _time_units(text)
    is_compound = re.search(r"(?:^|[\s(\[])[pnuµμmk][ /]s", text)
    return found.pop() if len(found) == 1 and not is_compound else None


def mentions_time_unit(text: str) -> bool:
    return bool(_time_units(text))


def _time_units(text: str) -> set[float]:
    matches = (_ANY_SPELLING.fullmatch(word) for word in words(text))
    return {list(_SPELLINGS.values())[(match.lastindex or 0) - 1] for match in matches if match}


def is_bare_time(name: str) -> bool:
    """Whether `name` says time and nothing else, but for a unit."""
    own = words(split_unit(name)[0])
    return any(word != "ts" and not _ANY_SPELLING.fullmatch(word) for word in own) and (
        bool(_TIME_WORDS.fullmatch(own[0]))
        and all(_TIME_WORDS.fullmatch(word) or _ANY_SPELLING.fullmatch(word) for word in own)
    )


def names_time(name: str) -> bool:
    """Whether `name` suggests time. ``Time_chan_1`` does too, so the values have to agree."""
    own = words(split_unit(name)[0])
    return any(map(_TIME_WORDS.fullmatch, own)) or own == ["x", "value"]  # That is LabVIEW's.


def names_index(name: str) -> bool:
    """Whether `name` suits a column that counts rows."""
    return bool(_INDEX_WORDS.fullmatch(" ".join(words(name))))


def names_parts(first: str, second: str) -> bool:
    """Whether two names are those of a real and an imaginary part."""
    real, imaginary = words(first), words(second)
    differences = [pair for pair in zip(real, imaginary, strict=False) if pair[0] != pair[1]]
    parts = [("re", "im"), ("real", "imag"), ("real", "imaginary"), ("i", "q")]
    return len(real) == len(imaginary) and len(differences) == 1 and differences[0] in parts


def unit_at_rate(stamps: np.ndarray, rate: float) -> float | None:
    """Return the unit in which these stamps advance at about this rate, if there is one."""
    if not len(steps := np.diff(stamps[np.isfinite(stamps)])):
        return None
    step = np.median(steps) or steps.mean()
    return next((unit for unit in TIME_UNITS.values() if abs(step * unit * rate - 1) < 0.2), None)


def stamp_unit(
    name: str, head: np.ndarray, stated: float | None, request: Request, rate: float | None = None
) -> float | None:
    """Return the seconds in one unit of the stamps that begin with `head`, or None if they count.

    Without a `stated` unit, a `rate` that the file states settles it. Failing that, fractions are
    taken for seconds, while whole numbers could be anything.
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
            request.guess(f"{name!r} is taken for a date, counted in {unit}", "time_unit")
            return TIME_UNITS[unit]
    # Spreadsheets count days from 1900, and MATLAB from the year 0.
    in_days = len(head) > 1 and 2e4 < head[0] < 8e5 and np.median(np.diff(head)) < 2e-5
    if (head != np.rint(head)).any() and not in_days:
        if not request.rate:
            request.guess(f"{name!r} is taken for time in seconds", "time_unit")
        return 1.0
    if rate_known:
        return None
    first = ", ".join(f"{stamp:.15g}" for stamp in head[:3])
    raise InputError(
        f"{name!r} ({first}, ...) has no unit, so the sample rate is unknown; "
        "give `rate=HZ`, or `time_unit` (ns, us, ms, s, min, h or d)"
    )


def unique(names: Sequence[str]) -> list[str]:
    """Make repeats of a name ``name#2``, ``name#3`` and so on."""
    taken: dict[str, None] = {}
    copies: Counter[str] = Counter()
    for name in names:
        free = name
        while free in taken:
            copies[name] += 1
            free = f"{name}#{copies[name] + 1}"
        taken[free] = None
    return list(taken)
