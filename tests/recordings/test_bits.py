"""The forms in which sent bits are saved."""

import json

import pytest

from otfs_torch.recordings.bits import read_bits

FRAMES = [{"bits": "011"}, {"bits": "100"}]


@pytest.mark.parametrize("stored", [FRAMES, {"frames": FRAMES}, {"bits": ["011", "100"]}, {"bits": "011100"}])
def test_bits_in_json(stored, tmp_path):
    (tmp_path / "sent.json").write_text(json.dumps(stored))
    assert read_bits(tmp_path / "sent.json", 3).tolist() == [[0, 1, 1], [1, 0, 0]]
