"""Formatting of numbers and names for display."""

import math


def printable(text: str) -> str:
    """Return `text` with its control characters written as escapes."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def rounded(value: float, digits: int) -> str:
    """Format a value with `digits` significant digits, preferring 1200 to 1.2e+03."""
    return format(float(f"{value:.{digits}g}"), ".9g")


def with_error(value: float, std: float, std_digits: int = 2) -> str:
    """Format a value as "value ± std", rounded so that `std` keeps `std_digits` digits."""
    if not (0 < std < math.inf and value and math.isfinite(value)):
        return f"{value:.6g}"
    decimals = std_digits - 1 - math.floor(math.log10(float(f"{std:.{std_digits}g}")))
    if -6 <= decimals <= 7:
        return " ± ".join(f"{round(x, decimals):z.{max(decimals, 0)}f}" for x in (value, std))
    digits = math.floor(math.log10(abs(value))) + decimals + 1
    return f"{rounded(value, min(max(digits, 1), 9))} ± {rounded(std, std_digits)}"
