"""Arrays in a zip file, stored uncompressed and aligned so that they can be memory-mapped."""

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
_PADDING_ID = 0xD935  # the id that Android's tools use for alignment
_ZIP64_BYTES = 20  # the extra field that zipfile adds for large members
_MAX_HEADER_BYTES = 4096


def write_array(archive: zipfile.ZipFile, name: str, array: NDArray[Any]) -> None:
    info = zipfile.ZipInfo(name)
    unpadded_start = archive.start_dir + _LOCAL_HEADER.size + len(name) + _PADDING.size + _ZIP64_BYTES
    zeros = -unpadded_start % ALIGNMENT
    info.extra = _PADDING.pack(_PADDING_ID, 2 + zeros, ALIGNMENT) + bytes(zeros)
    with archive.open(info, "w", force_zip64=True) as member:
        np.save(member, array, allow_pickle=False)


def map_array(mapped: mmap, info: zipfile.ZipInfo) -> NDArray[Any]:
    """`mapped` is the whole zip file. The member's CRC is not checked, and one that is not aligned is copied."""
    start = info.header_offset + _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack_from(mapped, info.header_offset))
    member = memoryview(mapped)[start : start + info.file_size]
    header = io.BytesIO(member[:_MAX_HEADER_BYTES])
    np.lib.format.read_magic(header)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(header)
    flat = np.frombuffer(member, dtype, math.prod(shape), header.tell())
    return np.require(flat.reshape(shape, order="F" if fortran_order else "C"), requirements="A")
