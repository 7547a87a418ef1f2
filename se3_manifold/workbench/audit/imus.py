"""Offers a bag's IMUs. Their faults are found by the engine itself, in a short trial beside the leading odometry."""

from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

from se3_manifold.fusion import roles
from se3_manifold.fusion.config import FusionConfig, from_parameters
from se3_manifold.fusion.engine import Engine
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.status import INFO
from se3_manifold.io.bags import Bag
from se3_manifold.io.state import Store
from se3_manifold.workbench import playback
from se3_manifold.workbench.audit.imu_mount import guess_mount
from se3_manifold.workbench.audit.lead import ESTIMATOR_NAME
from se3_manifold.workbench.audit.plan import Plan
from se3_manifold.workbench.imu_stream import ImuStream

_TRIAL_TIME = 180 * SECOND  # Most robots have turned by then, and a longer trial would make `init` slow.
_LEAST_CLOCK_ERROR = 1.0  # Seconds. No IMU is so much later than the odometry, so its clock is off.
_NAME = 'imu'  # Of the source in the trial.


@dataclass
class ImuOffer:
    """One IMU as a source. If there is a reason not to use it, it is written as a comment."""

    stream: ImuStream
    values: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    why_not: str = ''


def offers_of(streams: list[ImuStream], plan: Plan) -> list[ImuOffer]:
    """The best comes first. Each gets a mount in the plan, if the bag gives it none."""
    offers: list[ImuOffer] = []
    for stream in sorted(streams, key=lambda one: (not plan.robot.carries(one.frame_id), not one.has_orientation)):
        rate = f' at {1 / stream.period:.3g} Hz' if stream.period else ''
        offer = ImuOffer(stream, {'role': roles.IMU.name}, [f'{stream.count} messages{rate}, in {stream.frame_id!r}.'])
        if abs(offset := stream.delay - plan.robot.lead.delay) > _LEAST_CLOCK_ERROR:
            offer.values['time_offset'] = round(offset, 3)
            offer.notes.append('Its stamps are on another clock. `time_offset` is from the times of recording.')
        if joints := plan.mounts.joints_between(plan.robot.base, stream.frame_id):
            offer.why_not = f'Its frame moves on the robot, by {joints[0].name}, and an IMU needs a fixed mount.'
        elif stream.frame_id and not plan.robot.carries(stream.frame_id):
            _assume_mount(offer, plan)
        if offers:
            offer.why_not = f'{offers[0].stream.topic} comes first. If the two are one device, it would count twice.'
        elif ESTIMATOR_NAME.search(plan.lead.stream.topic):
            offer.why_not = f'The filter behind {plan.lead.stream.name} probably uses it, so it would count twice.'
        offers.append(offer)
    return offers


def try_out(offer: ImuOffer, bag: Bag, namespace: str, values: dict[str, Any]) -> None:
    """Adds its faults to the offer. `values` are those of the configuration, whose first source leads."""
    sources = {'odometry': next(iter(values['sources'].values())), _NAME: offer.values}
    config = from_parameters(FusionConfig, {**values, 'sources': sources})
    with closing(Store(True)) as store:
        engine, start = Engine(replace(config, two_d_mode=True), store), None
        for estimate in playback.run(bag, engine, namespace):
            start = start or estimate.map_time
            if estimate.map_time - start > _TRIAL_TIME:
                break
    notices = [notice for notice in engine.front.notices.by_key.values() if notice.subject == _NAME]
    for notice in notices:
        text = notice.text.removeprefix(f'{_NAME}: ')
        offer.notes.append(text[0].upper() + text[1:] if notice.level == INFO else f'WARNING: {text}')
    if offer.stream.has_orientation:
        offer.notes.append('If its yaw comes from a compass or from two antennas, add `heading: true`.')


def _assume_mount(offer: ImuOffer, plan: Plan) -> None:
    stream, robot, mounts = offer.stream, plan.robot, plan.mounts
    guess = guess_mount(stream.times + offer.values.get('time_offset', 0.0), stream.forces, robot.trace())
    mounts.assume(robot.base, stream.frame_id, guess.pose, is_of_frame=True)
    if guess.up and (guess.up != 'z' or guess.knows_forward):
        ahead = ', and the accelerations show its yaw' if guess.knows_forward else ''
        offer.notes.append(
            f'The rotation of its mount is from the data: gravity shows that its {guess.up} is up{ahead}.'
        )
    if guess.up not in ('', 'z') and not guess.knows_forward:
        offer.values['use'] = 'yaw'
        offer.notes.append('The bag does not show which way it faces. Delete `use` once its mount is right.')
