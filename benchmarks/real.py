"""The table of real recordings, as Markdown: python benchmarks/real.py DATA_FOLDER [NAME ...]

The folder holds real/, fleet/ and bags/robot_localization_test1.bag. A name is a case of real/, a set of fleet/,
one of its robots as in tuhh_r3_01/b, or husky. Each goes through a bag and `replay`, with no noise set by hand.
"""

import sys
import tempfile
from pathlib import Path

import common  # noqa: F401

# isort: split
from real_recordings import CASES, FLEET, run_case, run_husky, run_robot

_HONEST_NEES = 4.0  # The error is then within twice the claimed standard deviation.


def in_scratch(run, *arguments):
    with tempfile.TemporaryDirectory() as work:
        return run(*arguments, Path(work))


def row(*cells):
    print('|', ' | '.join(cells), '|')


def heading(*titles):
    row(*titles)
    row(*['---'] * len(titles))


def yes_or_no(is_met):
    return 'yes' if is_met else '**no**'


def cases(data, names):
    heading('Recording', 'Live', 'Smoothed', 'NEES', 'Inside 99%', 'Health `ok`', 'Verdict', 'Meets its limits')
    for name in names:
        one = in_scratch(run_case, data, name)
        figures = f'{one.live:.3g} m', f'{one.smoothed:.3g} m', f'{one.nees:.1f}', f'{one.inside:.0%}', f'{one.ok:.0%}'
        row(name, *figures, f'`{one.verdict}`', yes_or_no(one.meets(CASES[name])))
        yield one
    print()


def fleet(data, robots):
    heading('Robot', 'Smoothed', 'Best', 'Ratio', 'NEES', 'Verdict', 'Meets its limits')
    for name, letter in robots:
        one = in_scratch(run_robot, data, name, letter)
        figures = f'{one.smoothed:.2f} m', f'{one.best:.2f} m', f'{one.smoothed / one.best:.2f}', f'{one.nees:.1f}'
        row(f'{name}/{letter}', *figures, f'`{one.verdict}`', yes_or_no(one.meets()))
        yield one
    print()


def husky(data):
    heading('Husky, GPS withheld for 20 s in every 40', 'From the withheld fixes', 'Inside 99%', 'Meets its limits')
    one = in_scratch(run_husky, data)
    row('Wheels and GPS', f'{one.distance:.2f} m', f'{one.inside:.0%}', yes_or_no(one.meets()))
    print()


def headline(results):
    honest = [one.nees for one in results if one.nees <= _HONEST_NEES]
    others = [one for one in results if one.nees > _HONEST_NEES]
    text = f'On {len(honest)} of {len(results)} real recordings with ground truth'
    text += (
        f', the squared error is {min(honest):.1f} to {max(honest):.1f} times the claimed variance.' if honest else '.'
    )
    if others:
        ratios = ', '.join(f'{nees:.1f}' for nees in sorted(one.nees for one in others))
        text += f' On the rest it is {ratios}, and `replay` warns of {sum(one.verdict != "ok" for one in others)}.'
    return text


def main(data, names):
    if unknown := set(names) - {*CASES, *(name for name, _ in FLEET), *map('/'.join, FLEET), 'husky'}:
        sys.exit(f'There is no recording {unknown.pop()}.\n{__doc__}')
    sys.stdout.reconfigure(line_buffering=True)
    chosen = [name for name in CASES if name in names or not names]
    robots = [robot for robot in FLEET if {robot[0], '/'.join(robot)} & set(names) or not names]
    results = [*(cases(data, chosen) if chosen else ()), *(fleet(data, robots) if robots else ())]
    if 'husky' in names or not names:
        husky(data)
    if results:
        print(headline(results))


if __name__ == '__main__':
    main(Path(sys.argv[1]), sys.argv[2:]) if len(sys.argv) > 1 else sys.exit(__doc__)
