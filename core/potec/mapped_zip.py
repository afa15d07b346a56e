"""Arrays in a zip file, stored so that they can be mapped where they lie."""

import io
import math
import struct
import zipfile
from mmap import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

ALIGNMENT = 64  # numpy pads an array's header to this too
_LOCAL_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and the extra fields that follow it
_PADDING = struct.Struct("<HHH")  # an extra field: its id, its length and the alignment, and then zeros
_PADDING_ID = 0xD935
_ZIP64_BYTES = 20
_MAX_HEADER_BYTES = 4096


def write_array(archive: zipfile.ZipFile, name: str, array: NDArray[Any]) -> None:
    info = zipfile.ZipInfo(name)
    zeros = -(archive.start_dir + _LOCAL_HEADER.size + len(name) + _PADDING.size + _ZIP64_BYTES) % ALIGNMENT
    info.extra = _PADDING.pack(_PADDING_ID, 2 + zeros, ALIGNMENT) + bytes(zeros)
    with archive.open(info, "w", force_zip64=True) as member:
        np.save(member, array, allow_pickle=False)


def map_array(whole: mmap, info: zipfile.ZipInfo) -> NDArray[Any]:
    """`whole` maps the zip file. The member's CRC is not checked, and one that is not aligned is copied."""
    start = info.header_offset + _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack_from(whole, info.header_offset))
    member = memoryview(whole)[start : start + info.file_size]
    header = io.BytesIO(member[:_MAX_HEADER_BYTES])
    np.lib.format.read_magic(header)
    shape, by_columns, dtype = np.lib.format.read_array_header_1_0(header)
    flat = np.frombuffer(member, dtype, math.prod(shape), header.tell())
    return np.require(flat.reshape(shape, order="F" if by_columns else "C"), requirements="A")
