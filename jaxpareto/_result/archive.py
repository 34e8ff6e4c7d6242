"""Read single entries of an .npz file, and unpack no more than they prove to need."""

import copy
import io
import math
import zipfile
import zlib
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

_MAX_NPY_HEADER = 2**14  # Bytes. NumPy itself reads no header of more than 10,000.
_MAX_RATIO = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: 1032}  # The most each can expand.


class UnreadableError(Exception):
    """Says why, as the end of a sentence about the file."""


class Entry(NamedTuple):
    dtype: np.dtype
    shape: tuple[int, ...]
    nbytes: int


class Archive:
    def __init__(self, file: IO[bytes]) -> None:
        start = file.read(4)
        if not start:
            raise UnreadableError("it is empty")
        if not b"PK\x03\x04".startswith(start) and start != b"PK\x05\x06":
            raise UnreadableError("it is not an .npz file, so not a saved front")
        if not zipfile.is_zipfile(file):
            raise UnreadableError("it is truncated or damaged")
        self.size, self._zip = file.seek(0, io.SEEK_END), zipfile.ZipFile(file)
        listed = self._zip.infolist()
        # A wrong length in the directory makes the records after it part of a name or a comment.
        fields = (info.orig_filename.encode() + info.extra + info.comment for info in listed)
        hides_entries = any(b"PK\x01\x02" in field for field in fields)
        if hides_entries or sum(info.compress_size for info in listed) > self.size:
            raise UnreadableError("it is damaged: its directory does not fit the file")
        self._infos = {info.filename.removesuffix(".npy"): info for info in listed}

    def __contains__(self, name: str) -> bool:
        return name in self._infos

    def entry(self, name: str) -> Entry:
        """What an entry's header says, once the directory and the size of the file bear it out."""
        if name not in self:
            raise UnreadableError(f"it is damaged: the entry {name!r} is missing")
        info = self._infos[name]
        with self._open(info, _MAX_NPY_HEADER) as stream:
            start = io.BytesIO(stream.read(_MAX_NPY_HEADER))
        is_short = npy.read_magic(start) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
        shape, _, dtype = read_header(start)
        nbytes = math.prod(shape) * dtype.itemsize
        room = _MAX_RATIO.get(info.compress_type, math.inf) * info.compress_size
        if not start.tell() + nbytes == info.file_size <= room:
            raise UnreadableError(f"it is damaged: {name!r} does not hold the size that it claims")
        return Entry(dtype, shape, nbytes)

    def read(self, name: str) -> np.ndarray:
        """The array, in this machine's byte order. Check its `entry` first."""
        info = self._infos[name]
        with self._open(info, info.file_size) as stream:
            array = npy.read_array(stream, allow_pickle=False)
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def _open(self, info: zipfile.ZipInfo, limit: int) -> IO[bytes]:
        """At least the first `limit` bytes. A read to the end tests the checksum."""
        if info.compress_type not in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
            return self._zip.open(info)
        # For these methods zipfile sets no limit on what one read expands to.
        raw: Any = copy.copy(info)
        raw.compress_type, raw.file_size, raw.CRC = zipfile.ZIP_STORED, info.compress_size, None
        data = _expand(self._zip.read(raw), info.compress_type, min(limit, info.file_size))
        if limit >= info.file_size and (len(data), zlib.crc32(data)) != (info.file_size, info.CRC):
            raise UnreadableError("it is damaged: a checksum does not match")
        return io.BytesIO(data)


def _expand(packed: bytes, method: int, limit: int) -> bytes:
    # Imported late, as some builds of Python lack them.
    if method == zipfile.ZIP_BZIP2:
        import bz2

        return bz2.BZ2Decompressor().decompress(packed, limit)
    import lzma

    # Zip has four bytes before the five of settings; .lzma has the size, here unknown, after them.
    stream = packed[4:9] + b"\xff" * 8 + packed[9:]
    return lzma.LZMADecompressor(lzma.FORMAT_ALONE).decompress(stream, limit)
