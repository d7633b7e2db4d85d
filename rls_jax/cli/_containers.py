"""Holding the length that a sound file declares against the bytes that it has.

libsndfile reads what is left of a truncated file, and stops at a stale length, both in silence.
"""

import math
import re
from typing import BinaryIO, Literal, NamedTuple


class Container(NamedTuple):
    first: int  # Where the chunks begin.
    name: int  # The bytes of a chunk's name,
    size: int  # and of its size.
    order: Literal["little", "big"]
    samples: bytes  # The start of the name of the chunk that holds them.
    align: int = 2
    counts_header: bool = False


_CONTAINERS = {
    b"RIFF": Container(12, 4, 4, "little", b"data"),
    b"RIFX": Container(12, 4, 4, "big", b"data"),
    b"RF64": Container(12, 4, 4, "little", b"data"),
    b"FORM": Container(12, 4, 4, "big", b"SSND"),
    b"riff": Container(40, 16, 8, "little", b"data", 8, counts_header=True),
    b"caff": Container(8, 4, 8, "big", b"data", 1),
}
# A program that writes to a pipe declares at least this size, not knowing the true one.
_UNKNOWN_SIZE = {4: 0x7F000000, 8: 2**60}
_RF64_SIZE_AT = 28
_SPHERE_HEADER = 1024


class Extent(NamedTuple):
    """Of the samples, in bytes."""

    declared: int | None  # None if the writer did not know.
    present: int
    patch: tuple[int, bytes]  # Where to write what, for the header to declare those present.


def extent(file: BinaryIO) -> Extent | None:
    """None if this is no container that is known here."""
    end, _ = file.seek(0, 2), file.seek(0)
    magic = file.read(4)
    if magic == b".snd":
        start, declared = (int.from_bytes(file.read(4)) for _ in range(2))
        known = declared if 0 < declared < _UNKNOWN_SIZE[4] else None
        return Extent(
            known,
            max(end - start, 0) if known is None else min(known, end - start),
            (8, b"\xff" * 4),
        )
    if magic == b"NIST":
        return _sphere_extent(file.read(_SPHERE_HEADER), end)
    if (kind := _CONTAINERS.get(magic)) is None:
        return None

    header, place = kind.name + kind.size, kind.first
    while (chunk := _chunk_at(file, kind, place)) and not chunk[0].startswith(kind.samples):
        place = _after(kind, place + header + max(chunk[1], 0))
    if chunk is None:
        return None
    start, declared, field, width = place + header, chunk[1], place + kind.name, kind.size
    if magic == b"RF64":
        field, width = file.seek(_RF64_SIZE_AT), 8
        declared = int.from_bytes(file.read(width), kind.order)

    present, is_known = end - start, 0 <= declared < _UNKNOWN_SIZE[width]
    if 0 <= declared <= present and _only_chunks_follow(file, kind, start + declared, end):
        present, is_known = declared, True
    size = min(present + header * kind.counts_header, 256**width - 1)
    return Extent(
        declared if is_known else None, present, (field, size.to_bytes(width, kind.order))
    )


def _sphere_extent(header: bytes, end: int) -> Extent | None:
    sizes = re.findall(rb"(?:sample_count|sample_n_bytes|channel_count) -\w+ (\d+)", header)
    if len(sizes) != 3 or b"shorten" in header:
        return None
    return Extent(math.prod(map(int, sizes)), end - _SPHERE_HEADER, (0, b""))


def _after(kind: Container, place: int) -> int:
    return place + -place % kind.align


def _chunk_at(file: BinaryIO, kind: Container, place: int) -> tuple[bytes, int] | None:
    if place + kind.name + kind.size > file.seek(0, 2):
        return None
    file.seek(place)
    name, size = file.read(kind.name), int.from_bytes(file.read(kind.size), kind.order)
    return name, size - (kind.name + kind.size) * kind.counts_header


def _only_chunks_follow(file: BinaryIO, kind: Container, place: int, end: int) -> bool:
    """Otherwise the samples go on, beyond a length that was written too early."""
    for start in _after(kind, place), place:  # Some writers leave out the padding.
        if (chunk := _chunk_at(file, kind, start)) is None or chunk[0].startswith((b"TAG", b"ID3")):
            return True
        if all(32 <= letter < 127 for letter in chunk[0][:4]) and 0 <= chunk[1] <= end - start:
            return True
    return False


def mp3_length(file: BinaryIO) -> tuple[int, int] | None:
    """Where an MP3's tag for its length is, and the size of file that it stands for."""
    file.seek(0)
    head, start = file.read(10), 0
    if head.startswith(b"ID3"):  # Its size has seven bits in each byte.
        start = 10 + sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:])))
    file.seek(start)
    frame = file.read(64)
    place = max(frame.find(b"Xing"), frame.find(b"Info"))
    if place < 0:
        return None
    has_both_counts = int.from_bytes(frame[place + 4 : place + 8]) & 3 == 3
    return start + place, start + int.from_bytes(frame[place + 12 : place + 16]) * has_both_counts


def ogg_is_whole(file: BinaryIO) -> bool:
    """Whether its last page is complete, and marked as the last."""
    file.seek(max(file.seek(0, 2) - 2**16, 0))
    page = b"OggS" + file.read().rpartition(b"OggS")[2]
    return (
        len(page) > 27
        and bool(page[5] & 4)
        and len(page) >= 27 + page[26] + sum(page[27:][: page[26]])
    )
