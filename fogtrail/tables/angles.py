"""Latitudes and longitudes as people write them."""

import re
import unicodedata

from fogtrail.tables.source import SourceFile

SEMICIRCLE_DEGREES = 180 / 2**31

_NUMBER = r"(\d+(?:\.\d*)?|\.\d+)"
_ANGLE = re.compile(rf"([+-]?) ?{_NUMBER}(?:[°d: ]+{_NUMBER}(?:['m: ]+{_NUMBER})?)?[°'\" ]*")
# The dashes, degree signs, primes and quotation marks that word processors put in.
_SIGNS = str.maketrans(
    "\u2212\u2013\u2010,\u00ba\u02da\u2032\u2019\u2018\u00b4\u2033\u201d\u201c", "---.°°''''\"\"\""
)


def plain_number(text: str, source: SourceFile) -> float:
    try:
        # Some apps write numbers in the phone's language.
        return float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        source.fail(f"{text!r:.40} is not a number", "Fix or remove that point.")


def angle(text: str, letters: str, hemisphere: str = "") -> float:
    """Degrees from `-37.5`, `37,5 S`, `S 37° 30.0'` or `37°30'00"S`; raises ValueError with the cause.

    `letters` is "NS" or "EW". `hemisphere` is the letter, where that has a column of its own.
    """
    if not hemisphere and "_" not in text:
        try:
            return float(text.replace(",", "."))
        except ValueError:
            pass
    tidy = " ".join(unicodedata.normalize("NFKC", text[:80].translate(_SIGNS)).split()).lstrip("'")
    letter = hemisphere[:1].upper()
    if tidy[:1].isalpha():
        letter, tidy = tidy[0].upper(), tidy[1:].strip()
    elif tidy[-1:].isalpha():
        letter, tidy = tidy[-1].upper(), tidy[:-1].strip()
    found = _ANGLE.fullmatch(re.sub(r"(?i)deg", "°", tidy))
    if not found:
        raise ValueError(f"{text!r:.40} is not a number of degrees")
    if letter == "O":
        raise ValueError(f"the O of {text!r:.40} is east in some languages and west in others")
    if letter not in letters:
        raise ValueError(f"{text + hemisphere!r:.40} has the letter {letter}, not {' or '.join(letters)}")
    sign, degrees, minutes, seconds = found[1], *(float(part or 0) for part in found.groups()[1:])
    if minutes >= 60 or seconds > 60 or (found[3] and "." in found[2]):
        raise ValueError(f"{text!r:.40} is not degrees, minutes and seconds")
    if sign == "-" and letter == letters[0]:
        raise ValueError(f"{text!r:.40} is negative, and yet marked {letter}")
    size = degrees + minutes / 60 + seconds / 3600
    return -size if sign == "-" or letter == letters[1] else size


def check_position(lat: float, lon: float, source: SourceFile) -> None:
    if not -90 <= lat <= 90:
        swapped = abs(lon) <= 90 and abs(lat) <= 180
        fix = "Latitude and longitude look swapped: exchange them." if swapped else "Use WGS 84 degrees."
        source.fail(f"the latitude {lat} is not between -90 and 90", fix)
    if not -180 <= lon <= 180:
        source.fail(f"the longitude {lon} is not between -180 and 180", "Use WGS 84 degrees.")


def from_degrees_and_minutes(packed: float) -> float:
    """NMEA's way, in which 3730.0 is 37.5 degrees."""
    degrees, minutes = divmod(abs(packed), 100)
    return (degrees + minutes / 60) * (-1 if packed < 0 else 1)
