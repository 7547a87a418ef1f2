"""Reading graph files, beside solving them and beside two other readers: python benchmarks/parsing.py GRAPH_FOLDER

The folder holds the graphs as NAME.g2o.gz. Each reader goes from the file to a graph that is ready to solve.
"""

import gzip
import sys
import tempfile
import time
from pathlib import Path

import common  # noqa: F401

# isort: split
import g2opy
import gtsam

from se3_manifold import SE3, read_graph

FIVE = ['intel', 'M3500', 'city10000', 'sphere2500', 'parking-garage']
ROUNDS = 15


def milliseconds(run):
    started = time.process_time()
    result = run()
    return 1e3 * (time.process_time() - started), result


def read_with_g2o(path):
    optimizer = g2opy.SparseOptimizer()
    assert optimizer.load(str(path))
    return optimizer


def one_round(plain, zipped):
    times = {}
    times['gzipped'], _ = milliseconds(lambda: read_graph(zipped).to_graph())
    times['plain'], graph = milliseconds(lambda: read_graph(plain).to_graph())
    times['solve'], _ = milliseconds(graph.optimize)
    times['gtsam'], (_, values) = milliseconds(lambda: gtsam.readG2o(str(plain), graph.group is SE3))
    times['g2o'], optimizer = milliseconds(lambda: read_with_g2o(plain))
    assert len(graph) == values.size() == len(optimizer.vertices())
    return times


def main(graphs, scratch):
    for name in FIVE:
        zipped, plain = graphs / f'{name}.g2o.gz', scratch / f'{name}.g2o'
        plain.write_bytes(gzip.decompress(zipped.read_bytes()))
        rounds = [one_round(plain, zipped) for _ in range(ROUNDS)]
        ms = {what: min(times[what] for times in rounds) for what in rounds[0]}
        print(f'{name:16}', *(f'{what} {value:5.1f} ms ' for what, value in ms.items()))
        print(
            f'{"":16} reading takes {ms["plain"] / ms["solve"]:.2f} of the solve ({ms["gzipped"] / ms["solve"]:.2f} '
            f'gzipped), and is {min(ms["gtsam"], ms["g2o"]) / ms["plain"]:.1f} times as fast as the faster peer'
        )


if __name__ == '__main__':
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(folder))
