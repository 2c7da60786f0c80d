"""Places in the user's source, each under a number that a `Solution`'s arrays can hold."""

import zlib

NUMBERS = 2**24  # So many are exact in float32.

known: dict[int, str] = {}


def number_of(text: str) -> int:
    """It follows from the text, so that other processes agree."""
    number = zlib.crc32(text.encode(errors="replace")) % NUMBERS
    for _ in range(len(known) + 1):
        if known.setdefault(number, text) == text:
            break
        number = (number + 1) % NUMBERS
    return number
