"""Every fix, closure and sighting of a replay with its final verdict, for `observations.csv` and the report.

A verdict can change until its observation is thinned away, so the rows wait in a temporary database.
"""

import sqlite3
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from se3_manifold.fusion.exchange import Measurement
from se3_manifold.fusion.front.journal import Subject
from se3_manifold.fusion.readings import format_stamp
from se3_manifold.fusion.records import Observation
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array
from se3_manifold.io.text import replacing
from se3_manifold.workbench.tables import csv_line, text_cell

_SCHEMA = """
PRAGMA journal_mode = OFF;
CREATE TABLE messages (
    source INTEGER, stamp TEXT, since TEXT, landmark TEXT, peer TEXT, verdict TEXT,
    -- The rest is known only of those that went to the back end. Times are map times.
    number INTEGER, arrival INTEGER, epoch INTEGER, time INTEGER, since_time INTEGER, x REAL, y REAL, z REAL,
    squared_distance REAL, rank INTEGER
);
CREATE UNIQUE INDEX by_number ON messages (source, number);
"""
_COLUMNS = ('source', 'stamp', 'since', 'landmark', 'verdict', 'squared_distance', 'peer')
_FEWEST_TO_SWEEP = 1000  # Observations. Fewer are not worth a look for those that have left the graph.
_BLOCK = 20_000  # Rows that are read at once.
# A judged message. The point is where a fix puts its sensor in the map, or a sighting its landmark from the base.
_JUDGED = np.dtype([('time', 'i8'), ('since', 'i8'), ('point', 'f8', 3), ('chi2_per_axis', 'f8'), ('used', '?')])


class Ledger:
    """The front end's `Journal`, and the listener to the back end's verdicts. It holds no more than the graph does."""

    def __init__(self, sources: list[str], is_in_fleet: bool = False) -> None:
        self._is_in_fleet = is_in_fleet
        self._sources, self._ids = sources, {name: index for index, name in enumerate(sources)}
        self._db = sqlite3.connect('')
        self._db.executescript(_SCHEMA)
        self._open: dict[Observation, str] = {}  # Verdicts that are not written yet, since they may change.
        self._sweep_at = _FEWEST_TO_SWEEP

    def close(self) -> None:
        self._db.close()

    # Listening.

    def dropped(self, subject: Subject, reason: str) -> None:
        insert = 'INSERT INTO messages (source, stamp, since, landmark, peer, verdict) VALUES (?, ?, ?, ?, ?, ?)'
        self._db.execute(insert, (*self._cells(subject), reason))

    def retried(self, subject: Subject, reason: str) -> None:
        self._db.execute(
            'DELETE FROM messages WHERE rowid = (SELECT rowid FROM messages NOT INDEXED'
            ' WHERE (source, stamp, since, landmark, peer, verdict) = (?, ?, ?, ?, ?, ?) ORDER BY rowid DESC LIMIT 1)',
            (*self._cells(subject), reason),
        )

    def forwarded(self, subject: Subject, number: int, measurement: Measurement, epoch: int, arrival: int) -> None:
        pose, sensor = measurement.pose, measurement.first_placement
        point = (pose_ops.compose(sensor.pose, pose) if sensor else pose)[:3].tolist()
        since = None if subject.peer else measurement.since  # A peer's stamp is no time of this map.
        self._db.execute(
            "INSERT INTO messages VALUES (?, ?, ?, ?, ?, 'waiting', ?, ?, ?, ?, ?, ?, ?, ?, NULL, NULL)",
            (*self._cells(subject), number, arrival, epoch, measurement.stamp, since, *point),
        )

    def judged(self, observation: Observation, verdict: str) -> None:
        if len(self._open) >= self._sweep_at:
            self._write([one for one in self._open if not one.in_graph])
            self._sweep_at = max(2 * len(self._open), _FEWEST_TO_SWEEP)
        self._open[observation] = verdict

    def settle(self) -> None:
        """Writes the verdicts as they stand. Call it before asking anything."""
        self._write(list(self._open))

    # Questions.

    def write(self, path: Path) -> None:
        rows = 'SELECT source, stamp, since, landmark, verdict, squared_distance, peer FROM messages ORDER BY rowid'
        names = [text_cell(name) for name in self._sources]
        width = len(_COLUMNS) if self._is_in_fleet else _COLUMNS.index('peer')
        with replacing(path) as out:
            out.write(csv_line(_COLUMNS[:width]))
            for source, stamp, since, landmark, verdict, distance, peer in self._db.execute(rows):
                squared = '' if distance is None else f'{distance:.6g}'
                out.write(csv_line([names[source], stamp, since, landmark, verdict, squared, peer][:width]))

    def verdicts_on_peers(self) -> Counter[str]:
        """How many closures to other robots have each verdict."""
        return Counter(dict(self._db.execute("SELECT verdict, count(*) FROM messages WHERE peer != '' GROUP BY 1")))

    def named_peers(self) -> Counter[str]:
        """How many closures name each other robot."""
        return Counter(dict(self._db.execute("SELECT peer, count(*) FROM messages WHERE peer != '' GROUP BY 1")))

    def count_arrived_before(self, source: str, verdict: str, arrival: int) -> int:
        count = 'SELECT count(*) FROM messages WHERE source = ? AND verdict = ? AND arrival < ?'
        return int(self._db.execute(count, (self._ids[source], verdict, arrival)).fetchone()[0])

    def judged_on(self, epoch: int, source: str) -> Iterator[Array]:
        """In blocks: the source's messages on one map that were used or rejected."""
        cursor = self._db.execute(
            "SELECT time, ifnull(since_time, time), x, y, z, ifnull(squared_distance / rank, 0), verdict = 'used'"
            " FROM messages WHERE source = ? AND epoch = ? AND verdict IN ('used', 'outlier')",
            (self._ids[source], epoch),
        )
        while rows := cursor.fetchmany(_BLOCK):
            yield np.array([(time, since, point, chi2, used) for time, since, *point, chi2, used in rows], _JUDGED)

    def _cells(self, subject: Subject) -> tuple[int, str, str, str, str]:
        since = '' if subject.since is None else format_stamp(subject.since)
        landmark, peer = text_cell(subject.landmark), text_cell(subject.peer)
        return self._ids[subject.source], format_stamp(subject.stamp), since, landmark, peer

    def _write(self, observations: list[Observation]) -> None:
        rows = []
        for one in observations:
            verdict, source = self._open.pop(one), self._ids[one.source]
            test = (float(one.squared_distance), one.rank) if one.serial else (None, None)
            rows += [(verdict, *test, one.is_map_closure, source, number) for number in one.numbers]
        update = (  # A closure to `map_file` is to no time of this bag.
            'UPDATE messages SET verdict = ?, squared_distance = ?, rank = ?,'
            ' since_time = CASE WHEN ? THEN NULL ELSE since_time END WHERE source = ? AND number = ?'
        )
        self._db.executemany(update, rows)
