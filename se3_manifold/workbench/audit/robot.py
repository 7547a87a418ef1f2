"""The robot as its leading odometry shows it: its base, its motion, and the clocks of other streams against it."""

from se3_manifold.fusion.roles import NAV_SAT_FIX_MSG
from se3_manifold.geometry.poses import SE3
from se3_manifold.workbench.audit.lead import Lead
from se3_manifold.workbench.audit.mounts import UPSIDE_DOWN, Mounts
from se3_manifold.workbench.audit.upright import BASE_NAMES, find_base, is_planar
from se3_manifold.workbench.clock_search import Clock, find_clock
from se3_manifold.workbench.survey import Stream
from se3_manifold.workbench.trace import Trace


class Robot:
    """Making one chooses the base, and adds that to `mounts` if the bag has no such frame."""

    def __init__(self, lead: Lead, topics: list[Stream], mounts: Mounts) -> None:
        self.lead, self._mounts = lead.stream, mounts
        owned = lead.transform.child_frame if lead.transform and lead.owns_transform else ''
        self.lead_frame = self.lead.body_frame or owned or self._frame_of_unnamed_lead(topics)
        parent = '' if self.lead.is_integrated else self.lead.frame_id
        base = find_base(self.lead.trace, self.lead_frame, parent, mounts, self._upright_fixes(topics))
        if base.is_new:
            top = mounts.chain(self.lead_frame)[-1]
            pose = UPSIDE_DOWN @ SE3._of(mounts.frames.find(self.lead_frame, top).pose)
            mounts.add(base.name, top, pose, 'It hangs upside down from the base.')
        self.base, self.base_note = base.name, base.note

    def trace(self, frame: str = '') -> Trace:
        """The motion of a frame on the robot. One whose mount is not known is taken to be at the base."""
        frames = self._mounts.frames
        frame = frame if frame and frames.connected(self.base, frame) else self.base
        return self.lead.trace.of_frame(frames.find(self.lead_frame, frame).pose)

    def carries(self, frame: str) -> bool:
        return self._mounts.frames.connected(self.base, frame)

    def clock_of(self, stream: Stream, frame: str) -> Clock:
        """For a stream that gives the motion of this frame."""
        if stream.is_twist and not stream.trace.has_rotation:  # Its path is straight, whatever the robot's is.
            return find_clock(stream, self.lead, None)
        is_known = bool(frame) and self.carries(frame) and self._mounts.is_known(frame)
        return find_clock(stream, self.lead, self.trace(frame), mount_is_known=is_known)

    def _upright_fixes(self, topics: list[Stream]) -> Trace | None:
        for stream in topics:
            if stream.kind == NAV_SAT_FIX_MSG:
                clock = find_clock(stream, self.lead, self.lead.trace, mount_is_known=False)
                # Half a period later, a slalom is its own mirror image.
                return stream.trace.delayed(clock.offset) if clock.is_sure else None
        return None

    def _frame_of_unnamed_lead(self, topics: list[Stream]) -> str:
        """The robot is the largest static tree that is not the world's. The lead's frame is one that keeps it level."""
        mounts = self._mounts
        trees = [mounts.around(top) for top in sorted({mounts.chain(name)[-1] for name in mounts.frames.names()})]
        named = {one.frame_id if one.is_closure else one.body_frame for one in topics} | {*BASE_NAMES}
        trees = [tree for tree in trees if self.lead.frame_id not in tree]
        worlds = {one.frame_id for one in topics if not one.is_closure} - named
        trees = [tree for tree in trees if named & tree.keys() or next(iter(tree)) not in worlds]
        tree = max(trees, key=lambda tree: (bool(named & tree.keys()), len(tree)), default=BASE_NAMES)
        base = next((name for name in BASE_NAMES if name in tree), next(iter(tree)))
        level = (
            one
            for one in mounts.around(base)
            if is_planar(self.lead.trace.of_frame(mounts.frames.find(one, base).pose))
        )
        return next(level, base)
