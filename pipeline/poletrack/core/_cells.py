"""Numbers and names, written for people."""

import math


def printable(text: str) -> str:
    """Return `text` with its control characters written as escapes."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def rounded(value: float, digits: int) -> str:
    """Write a value to so many significant digits, as 1200 and not as 1.2e+03."""
    return format(float(f"{value:.{digits}g}"), ".9g")


def with_error(value: float, std: float, std_digits: int = 2) -> str:
    """Write a value with the digits that its standard deviation supports."""
    if not (0 < std < math.inf and value and math.isfinite(value)):
        return f"{value:.6g}"
    decimals = std_digits - 1 - math.floor(math.log10(float(f"{std:.{std_digits}g}")))
    if -6 <= decimals <= 7:
        return " ± ".join(f"{round(x, decimals):z.{max(decimals, 0)}f}" for x in (value, std))
    digits = math.floor(math.log10(abs(value))) + decimals + 1
    return f"{rounded(value, min(max(digits, 1), 9))} ± {rounded(std, std_digits)}"
