"""Searches the clock of each configured source, so that `calibrate` refines the right offset."""

from fnmatch import fnmatchcase

from se3_manifold.fusion import roles
from se3_manifold.fusion.config import FusionConfig, SourceConfig
from se3_manifold.fusion.frames import Frames
from se3_manifold.io.bags import Bag
from se3_manifold.workbench.clock_search import Clock, find_clock
from se3_manifold.workbench.playback import topic_in
from se3_manifold.workbench.survey import Stream, Survey


def streams_of(bag: Bag, found: Survey, config: FusionConfig, namespace: str) -> dict[str, list[Stream]]:
    """Those that each source takes, the busiest first."""

    def takes(source: SourceConfig, stream: Stream) -> bool:
        is_child = not stream.child or fnmatchcase(stream.child, source.child or source.frame or config.base_frame)
        return stream.topic == topic_in(bag, source.topic, namespace) and stream.kind == source.message and is_child

    by_count = sorted(found.streams, key=lambda one: -one.count)
    return {name: [one for one in by_count if takes(source, one)] for name, source in config.sources.items()}


def rough_clocks(
    config: FusionConfig, streams: dict[str, list[Stream]], frames: Frames
) -> tuple[str, dict[str, Clock]]:
    """The odometry whose clock is the reference, and what to add to each other source's `time_offset`."""
    base = config.base_frame
    busiest = {name: taken[0] for name, taken in streams.items() if taken}

    def frame_of(name: str) -> str:
        frame = config.sources[name].frame or busiest[name].body_frame or base
        return frame if frames.connected(base, frame) else base

    def rank(name: str) -> tuple[bool, bool, bool]:
        """As the engine ranks them, so that the fused pose keeps its stamps."""
        stream = busiest[name]
        return stream.frame_id != config.odom_frame, not stream.trace.has_rotation, stream.is_twist

    if not (reference := min((name for name in config.odometries if name in busiest), key=rank, default='')):
        return '', {}
    lead, clocks = busiest[reference], {}
    for name, stream in busiest.items():
        source, frame = config.sources[name], frame_of(name)
        if name == reference or source.role is roles.LOOP_CLOSURE:
            continue
        mount = frames.find(frame_of(reference), frame)
        shows_motion = not source.role.is_relative and (stream.trace.has_rotation or not stream.is_twist)
        trace = lead.trace.of_frame(mount.pose) if shows_motion else None
        given = source.time_offset - config.sources[reference].time_offset
        clocks[name] = find_clock(stream, lead, trace, given, mount_is_known=not mount.uncertain_frame)
    return reference, clocks
