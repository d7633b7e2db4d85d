"""Reading the entries of an .npz file that may be damaged in any way.

NumPy's own reader trusts an array's header before the checksum has been seen.
"""

import io
import math
import zipfile
from typing import BinaryIO

import numpy as np

from .. import _memory

# Text takes about this much more room once it is parsed, at worst.
_MANIFEST_GROWTH = 50
_HEADERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


def read_entries(file: BinaryIO, name: str, wanted: str) -> dict[str, np.ndarray]:
    """Nothing, if the file lacks the `wanted` entry."""
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            if f"{wanted}.npy" not in archive.namelist():
                return {}
            sizes = [
                m.file_size * (_MANIFEST_GROWTH if "manifest" in m.filename else 1) for m in members
            ]
            # Each entry is held once more while it is checked, and once more by JAX.
            _memory.require(2 * sum(sizes), f"Loading {name}", "The file may be damaged.")
            entries = {m.filename.removesuffix(".npy"): _read_array(archive, m) for m in members}
            if len(entries) < len(members):
                raise ValueError("two entries have one name")
            return entries
    except MemoryError:
        raise
    except Exception as error:  # zipfile and NumPy raise a dozen kinds at damaged input.
        raise ValueError(f"{name} is truncated or damaged.") from error


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    # Other methods are unpacked without regard to the size that was declared.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("unknown compression")
    with archive.open(member) as entry:
        data = entry.read(member.file_size)
        if len(data) != member.file_size or entry.read(1):  # Its end brings the checksum.
            raise ValueError("wrong size")
    stream = io.BytesIO(data)
    shape, by_columns, dtype = _HEADERS[np.lib.format.read_magic(stream)](stream)
    if (
        dtype.hasobject
        or not dtype.itemsize
        or math.prod(shape) * dtype.itemsize != len(data) - stream.tell()
    ):
        raise ValueError("the header does not fit the data")
    array = np.frombuffer(data, dtype, offset=stream.tell())
    return array.reshape(shape, order="F" if by_columns else "C").copy(order="K")
