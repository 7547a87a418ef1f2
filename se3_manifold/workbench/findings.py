"""What a replay has found, and its verdict. The report, `summary.json` and the exit status all come from here."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from se3_manifold.fusion import roles
from se3_manifold.fusion.config import FusionConfig, SourceConfig
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.status import ERROR, INFO, OK, WARNING, Notice
from se3_manifold.workbench.health_log import Period

_GRAVEST_FIRST = (ERROR, WARNING, INFO)
_MOST_HEALTH_FINDINGS = 10  # health.csv has the rest.
# A sound source may have messages dropped for these reasons: the user's choice, a repeat of a latched message, a
# receiver or tracker that says that it has nothing, the end of the bag, and a closure to a past that `map_file` has
# made needless.
_NO_FAULT = ('disabled', 'duplicate', 'no_fix', 'lost', 'waiting', 'forgotten')
_LEAST_USED = 0.9  # The share of a source's other messages that must be used.
_LEAST_USED_CLOSURES = 0.25  # Place recognition may be wrong more often than right, and still be of use.
_LONE_OUTLIERS = 2  # So many are no fault even in a source that has sent few messages.
_LARGEST_CONSISTENCY = 3.0  # Chi-square per axis. Honest noise gives 1, and rarely 2 in a mean over twenty tests.
_TESTS_FOR_CONSISTENCY = 20  # With fewer, that mean is mostly its first test.
_LARGEST_NEES = 3.0  # Per axis. One run of an honest covariance rarely gives more.
_AXES_TO_DRIVE_BY = {'x', 'y', 'yaw'}  # A ground robot does without the other three.


class Finding(NamedTuple):
    """Something to tell the user. One of the level `info` does not count for the verdict."""

    level: str
    text: str


def verdict_of(findings: list[Finding]) -> str:
    levels = {finding.level for finding in findings}
    return ERROR if ERROR in levels else WARNING if WARNING in levels else OK


def gravest_first(findings: list[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda finding: _GRAVEST_FIRST.index(finding.level))


def of_health(periods: list[Period]) -> list[Finding]:
    """Each cause that held after health was first ok. The wait for that is no fault, unless it never ended."""
    first_ok = next((index for index, one in enumerate(periods) if one.health.level == OK), None)
    if first_ok is None:
        longest = max(periods, key=lambda one: one.length)
        return [Finding(ERROR, f'Health was never ok. {longest.health.cause}')]
    faulty = [one for one in periods[first_ok:] if one.health.level != OK]
    starts = {one.health: one.start for one in reversed(faulty)}
    lengths: Counter[Any] = Counter()
    for one in faulty:
        lengths[one.health] += one.length
    findings = [
        Finding(
            health.level,
            f'Health was `{health.level}` for {length / SECOND:.1f} s, first at {starts[health] / SECOND:.1f} s.'
            f' {health.cause}',
        )
        for health, length in lengths.items()
    ]
    return gravest_first(findings)[:_MOST_HEALTH_FINDINGS]


def of_notice(notice: Notice, summary: dict[str, Any], config: FusionConfig, early: Mapping[str, int]) -> Finding:
    """With hindsight, some of the node's warnings have turned out to be harmless.

    `early` counts, by source, the messages that were dropped because they came before the odometry had started.
    """
    sources = summary['sources']
    dropped = sources.get(notice.subject, {}).get('dropped', {}).get(notice.kind, 0)
    others = [name for name in config.odometries if name != notice.subject and sources[name]['used']]
    is_harmless = notice.subject in sources and (
        (notice.kind == 'unknown_frame' and not dropped)  # /tf_static was late, and the messages waited for it.
        or (notice.kind == 'outside_history' and dropped <= early.get(notice.subject, 0))
        or (notice.kind in ('reset', 'gap') and bool(others))  # Another odometry has measured the step.
    )
    times = f' ({notice.times} times)' if notice.times > 1 else ''
    return Finding(INFO if is_harmless else notice.level, notice.text + times)


def of_source(name: str, source: SourceConfig, counts: dict[str, Any], early: int) -> Iterator[Finding]:
    used, received, dropped = counts['used'], counts['received'], Counter(counts['dropped'])
    if not source.enabled:
        yield Finding(INFO, f'{name} is disabled.')
        return
    if not received:  # `playback` has told of it.
        return
    faults = Counter({reason: count for reason, count in dropped.items() if reason not in _NO_FAULT})
    faults -= Counter(outside_history=early)
    least = _LEAST_USED_CLOSURES if source.role is roles.LOOP_CLOSURE else _LEAST_USED
    if not used:
        yield _few_used(f'None of the {received} messages of {name} was used', dropped)
    elif used < least * (used + faults.total()) and faults.total() > _LONE_OUTLIERS:
        yield _few_used(f'Only {used} of the {received} messages of {name} were used', faults)
    elif used < _LEAST_USED * received:
        yield _few_used(f'{used} of the {received} messages of {name} were used', dropped)._replace(level=INFO)
    if (counts['consistency'] or 0) > _LARGEST_CONSISTENCY:
        text = f'{name} disagrees with the rest by more than the covariances allow. Try `covariance: auto`, or'
        yield Finding(WARNING if used >= _TESTS_FOR_CONSISTENCY else INFO, f'{text} `calibrate`.')


def of_result(summary: dict[str, Any]) -> Iterator[Finding]:
    if unobserved := summary['unobserved']:
        level = WARNING if _AXES_TO_DRIVE_BY.intersection(unobserved) else INFO
        yield Finding(level, f'Nothing measured {", ".join(unobserved)} well enough to know it.')
    if 'truth' in summary and (nees := summary['truth']['live']['nees'] or 0) > _LARGEST_NEES:
        yield Finding(WARNING, f'The real error is about {nees**0.5:.1f} times what the covariance says.')


def _few_used(start: str, reasons: Counter[str]) -> Finding:
    return Finding(WARNING, f'{start}; the commonest reason was "{reasons.most_common(1)[0][0]}".')
