"""The report's figures, read back from their SVG as a viewer would read them: by the labels of their axes."""

from xml.etree import ElementTree

import numpy as np
import pytest

from se3_manifold.workbench.figures import error_figure, map_figure
from se3_manifold.workbench.marks import Drawing, Marks
from se3_manifold.workbench.ticks import numbered_axis
from se3_manifold.workbench.time_axis import TimeAxis


def number(text):
    return float(text.replace('−', '-').replace(',', ''))


@pytest.mark.parametrize(
    ('low', 'high', 'title', 'labels'),
    [
        (0, 160, 'x', '0 50 100 150'),
        (-0.3, 0.3, 'x', '−0.2 0.0 0.2'),
        (-0.6, 0.6, 'x', '−0.50 −0.25 0.00 0.25 0.50'),
        (5_400_003, 5_400_047, 'x, from 5,400,010', '0 10 20 30'),
        (-1.2e-6, 1.2e-6, 'x ×1e-7', '−10 −5 0 5 10'),
        (-3e9, 3e9, 'x ×1e9', '−2 0 2'),
    ],
)
def test_ticks_are_round_and_their_labels_short(low, high, title, labels):
    axis = numbered_axis('x', low, high, 5)
    assert (axis.title, ' '.join(axis.labels)) == (title, labels)


def test_the_map_puts_marks_and_ellipses_where_its_axes_say():
    path, fixes, wild = np.linspace([-20, 3, 0], [40, 30, 0], 5), Marks(np.ones(6), 10), Marks(np.ones(6), 10)
    fixes.add(np.array([[0, 0, 0, 7, 22, 0], [0, 0, 0, -11, 5, 0]]))
    wild.add(np.array([[0, 0, 0, 1e9, 2e9, 0]]))
    along_diagonal = np.tile(
        [[2.5, 1.5, 0], [1.5, 2.5, 0], [0, 0, 1]], (5, 1, 1)
    )  # Standard deviations of 2 m and 1 m.
    drawing = Drawing({('fixes', True): fixes, ('fixes', False): wild})
    svg = ElementTree.fromstring(map_figure({'live': path}, along_diagonal, drawing))

    scales = []
    for name, anchor in (('x', 'middle'), ('y', 'end')):
        labels = [one for one in svg.findall('text') if one.get('text-anchor') == anchor and '(m)' not in one.text]
        line = np.polyfit([float(one.get(name)) for one in labels], [number(one.text) for one in labels], 1)
        scales.append(line[0])
        read = np.polyval(line, [float(one.get(name)) for one in svg.findall('g[@clip-path]/g/use')])
        # A label at the side stands on a line that is a little below its tick.
        np.testing.assert_allclose(read, {'x': [7, -11], 'y': [22, 5]}[name], atol=0.05 if name == 'x' else 0.5)
    assert scales[0] == pytest.approx(-scales[1], rel=1e-3)
    ellipse = next(svg.iter('ellipse'))
    assert [scales[0] * float(ellipse.get(radius)) for radius in ('rx', 'ry')] == pytest.approx([3, 6], rel=1e-2)
    assert float(ellipse.get('transform').split('rotate')[1].strip('()')) % 180 == 45  # The short axis points downhill.


def test_no_line_or_band_crosses_a_long_gap():
    seconds = np.concatenate([np.arange(60.0), np.arange(3600.0, 3660.0)])
    text = error_figure(TimeAxis(seconds), seconds, np.ones((120, 6)), np.zeros((120, 6)), planar=True)
    drawn = ElementTree.fromstring(text).findall('g[@clip-path]/path')
    assert [one.get('d').count('M') for one in drawn] == [2] * 6
    assert text.count('<pattern') == 3 and 'nan' not in text
