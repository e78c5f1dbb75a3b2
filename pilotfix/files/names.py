"""File names that are made from the name of a node or a user."""

import hashlib
import re

_MOST_BYTES = 220  # of the 255 that a file's name may have; the rest is for prefix and suffix
_REFUSED = '%/\\:*?"<>|'  # by Windows, and by the FAT of a memory stick
_DEVICE = re.compile(r"(CON|PRN|AUX|NUL|(COM|LPT)[0-9¹²³]) *(\.|$)", re.IGNORECASE)


def file_name(pattern: str, name: str, also: str = "") -> str:
    """`pattern` with the name in place of its {}, legal on every system and unique to the name.

    Characters that some system refuses, and those in `also`, are written as in a URL. A name that
    is too long is cut, and ends in a checksum of the whole.
    """
    safe = "".join(_escaped(c) if c in _REFUSED or c in also or c < " " else c for c in name)
    if len(encoded := safe.encode()) > _MOST_BYTES:
        checksum = hashlib.sha256(encoded).hexdigest()[:12]
        safe = f"{encoded[: _MOST_BYTES - 13].decode(errors='ignore')}~{checksum}"
    whole = pattern.format(safe)
    return _escaped(whole[0]) + whole[1:] if _DEVICE.match(whole) else whole


def _escaped(character: str) -> str:
    return f"%{ord(character):02X}"
