"""Fuzzes what a node does with the fleet's messages, with atheris. It takes libFuzzer's flags.

Any bytes behind a good checksum must be counted as dropped, or give pages that are sound.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).parents[1] / 'test'))
with atheris.instrument_imports(include=['se3_manifold.fusion.back.fleet']):
    from posts import hear_anything, sample_payloads

SEPARATOR = b'\n--\n'


def hear(data):
    """The first byte chooses `two_d_mode`, and one message or several follow."""
    hear_anything(data[1:].split(SEPARATOR), planar=data[:1] == b'\1')


if __name__ == '__main__':
    warnings.simplefilter('error', RuntimeWarning)
    with tempfile.TemporaryDirectory() as corpus:
        for planar in (False, True):
            payloads = sample_payloads(planar)
            for number, seed in enumerate([*payloads, SEPARATOR.join(payloads[:4])]):
                (Path(corpus) / f'{planar}{number}').write_bytes(bytes([planar]) + seed)
        atheris.Setup([*sys.argv, '-max_len=2000', f'-artifact_prefix={tempfile.gettempdir()}/', corpus], hear)
        atheris.Fuzz()
