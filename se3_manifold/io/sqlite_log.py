"""Finds damage in SQLite's write-ahead log (sqlite.org/fileformat.html, section 4).

SQLite reads the log up to the first frame that fails its checksum, and says nothing of the rest.
"""

from pathlib import Path

import numpy as np

from se3_manifold.geometry.arrays import Array

_HEADER_WORDS, _FRAME_HEADER_WORDS = 8, 6  # Of 32 bits.
_BIG_ENDIAN_MAGIC = 0x377F0683
_PAGE_SIZE_AT = 16  # Bytes into the database.


def unreadable_commits(database: Path, log: Path) -> int:
    """How many commits in the log SQLite will not read."""
    with open(database, 'rb') as stream:
        page_size = int.from_bytes(stream.read(_PAGE_SIZE_AT + 2)[_PAGE_SIZE_AT:], 'big')
    words, frame_words = np.fromfile(log, '>u4'), _FRAME_HEADER_WORDS + page_size // 4
    count = (len(words) - _HEADER_WORDS) // frame_words
    if count <= 0:
        return 0
    header, frames = words[None, :_HEADER_WORDS], words[_HEADER_WORDS:][: count * frame_words].reshape(count, -1)
    order = '>u4' if header[0, 0] == _BIG_ENDIAN_MAGIC else '<u4'
    header_is_sound = (_checksums(header[:, :6].view(order), np.zeros((1, 2))) == header[:, 6:]).all()

    # Each frame's checksum starts from the previous one's. Frames with another salt are left from before a checkpoint.
    summed = np.ascontiguousarray(np.delete(frames, [2, 3, 4, 5], axis=1), '>u4').view(order)
    checksums, salts = frames[:, 4:6], frames[:, 2:4]
    sums_match = (_checksums(summed, np.vstack([header[:, 6:], checksums[:-1]])) == checksums).all(axis=1)
    has_salt = (salts == (header[0, 4:6] if header_is_sound else salts[0])).all(axis=1)
    is_read = np.logical_and.accumulate(sums_match & has_salt) & header_is_sound
    # A frame whose salt is damaged still continues the checksums.
    is_ours = has_salt | (sums_match & np.concatenate([[header_is_sound], is_read[:-1]]))
    unread = is_ours & ~is_read
    return max(int(np.count_nonzero(frames[unread, 1])), int(unread.any()))


def _checksums(rows: Array, seeds: Array) -> Array:
    first, second = seeds.T.astype(np.uint32)
    columns = rows.T.astype(np.uint32)
    for even, odd in zip(columns[::2], columns[1::2], strict=True):
        first += even + second
        second += odd + first
    return np.column_stack([first, second])
