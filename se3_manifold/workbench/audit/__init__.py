"""`init`: works out a configuration from a bag's data, says what it guessed, and names what is wrong."""

from pathlib import Path

from se3_manifold.io.bags import Bag
from se3_manifold.workbench.audit.draft import draft_of
from se3_manifold.workbench.audit.namespaces import layout_of
from se3_manifold.workbench.playback import Progress
from se3_manifold.workbench.survey import survey


def audit(path: str | Path, progress: Progress = lambda done, total: None) -> str:
    with Bag(path) as bag:
        layout = layout_of(bag)
        return draft_of(bag, survey(bag, progress, layout.namespace, layout.of_other_robots), layout).text()
