"""No two curves of a figure look alike."""

from itertools import product
from types import SimpleNamespace

import pytest

from otfs_torch.plots.lines import styles_of


@pytest.mark.parametrize(("receivers", "settings"), [(13, 1), (2, 20), (6, 6)])
def test_every_curve_has_a_style_of_its_own(receivers, settings):
    names = product(range(receivers), range(settings))
    styles, _ = styles_of([SimpleNamespace(receiver=f"r{one}", setting=f"s{other}") for one, other in names])
    assert len({tuple(style.values()) for style in styles}) == receivers * settings
