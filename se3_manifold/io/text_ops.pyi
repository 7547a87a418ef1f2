from collections.abc import Callable

def count_newlines(text: str) -> int:
    """`str.count` takes several times as long."""

def scan_rows(
    text: str,
    number: int,
    table_of: Callable[[int, str, str], tuple[bytearray, int, int] | None],
    misfit: Callable[[int, str, str], None],
) -> None:
    """Reads lines of a tag, ids and other numbers. The first line has this `number`, and `#` starts a comment.

    Both functions are given a line's number, its tag and the rest of it. `table_of` is asked where the tag changes. It
    gives the rows to append to, how many ids there are, and how many numbers in all. If it gives None, it has dealt
    with the line itself, and is asked again for the next. A row is the line's number and the ids as uint64, and the
    others as doubles. A line that does not fit its table goes to `misfit`.
    """

def format_pose_rows(stamps: bytes, poses: bytes, covariances: bytes) -> tuple[str, str]:
    """Comma-separated lines of the stamps and poses, and the same with the covariances, if there are any.

    The bytes are those of arrays: one int64 of nanoseconds, 7 doubles and 36 doubles for each row.
    """
