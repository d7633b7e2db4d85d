"""Telling a truncated sound file from a whole one. libsndfile reads either in silence."""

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


def start_of_sound(file: BinaryIO) -> int:
    """After an ID3 tag, if there is one. Its size has seven bits in each byte."""
    file.seek(0)
    if not (head := file.read(10)).startswith(b"ID3") or len(head) < 10:
        return 0
    size = sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:])))
    return size + (20 if head[5] & 16 else 10)


def declared_end(file: BinaryIO) -> int | None:
    """The byte at which the file says that its sound ends, if it does."""
    start = file.seek(start_of_sound(file))
    head = file.read(1024)
    if kind := _CONTAINERS.get(head[:4]):
        return _end_of_samples(file, kind, start, head)
    if head.startswith(b".snd") and (size := int.from_bytes(head[8:12])) < _UNKNOWN_SIZE[4]:
        return start + int.from_bytes(head[4:8]) + size
    if head.startswith(b"NIST") and b"shorten" not in head:
        sizes = re.findall(rb"(?:sample_count|sample_n_bytes|channel_count) -\w+ (\d+)", head)
        return start + len(head) + math.prod(map(int, sizes)) if len(sizes) == 3 else None
    if head.startswith(b"OggS"):
        return _end_of_pages(file, start)
    if head.startswith(b"\xff") and (
        tag := re.search(rb"(?s)(?:Xing|Info)(.{4}).{4}(.{4})", head[:64])
    ):
        return start + int.from_bytes(tag[2]) if int.from_bytes(tag[1]) & 3 == 3 else None
    return None


def _end_of_samples(file: BinaryIO, kind: Container, start: int, head: bytes) -> int | None:
    place, header, end = kind.first, kind.name + kind.size, file.seek(0, 2)
    while start + place + header <= end:
        file.seek(start + place)
        name, size = file.read(kind.name), int.from_bytes(file.read(kind.size), kind.order)
        size, width = max(size - header * kind.counts_header, 0), kind.size
        if name.startswith(kind.samples):
            if head.startswith(b"RF64"):
                size, width = int.from_bytes(head[28:36], kind.order), 8
            return start + place + header + size if size < _UNKNOWN_SIZE[width] else None
        place += header + size + -(place + header + size) % kind.align
    return None


def _end_of_pages(file: BinaryIO, place: int) -> int:
    """Of the first stream of an Ogg. Its last page need not be marked as the last."""
    begun = False
    while (page := file.read(27) if file.seek(place) == place else b"").startswith(b"OggS"):
        if len(page) < 27:
            return place + 27
        if begun and page[5] & 2:
            break
        begun = not page[5] & 2
        place += 27 + page[26] + sum(file.read(page[26]))
    return place
