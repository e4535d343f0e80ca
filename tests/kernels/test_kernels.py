"""Each kernel against its torch form."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from probes import kernels_run

import otfs_torch
from otfs_torch import Array, Frame, RandomTargets, draw_frames, load_receiver
from otfs_torch.kernels import dense, torch_forms
from otfs_torch.kernels.algebra import inner_products, inverse

FRAMES = [Frame(), Frame(9, 15, band="centred", delay_pulse="rrc"), Frame(12, 10, block_prefix=3, guard=(3, "all"))]
RECEIVERS = {
    "tuned": {},
    "paper": {"layers": 3},
    "paper_literal": {"layers": 2, "layer.prox.max_steps": 40},
    "two_step": {},
    "turbo": {},
}
EXPECTED = {"tuned": {"newton"}, "paper": {"newton"}, "paper_literal": {"descent", "dense"}}
EXPECTED |= dict.fromkeys(("two_step", "turbo"), frozenset({"fit", "dense"}))


@pytest.mark.slow
@pytest.mark.parametrize("frame", FRAMES, ids=["paper", "shaped", "blocks"])
@pytest.mark.parametrize("name", RECEIVERS)
def test_a_receiver_gives_the_same_without_kernels(name, frame, monkeypatch):
    sent, receiver = draw_frames(frame, RandomTargets(3, 2), 15, 6), load_receiver(name, frame, **RECEIVERS[name])
    with kernels_run() as run:
        compiled = receiver(sent.samples, sent.noise_var, trace=True)
    assert set(run) == {"delay_line", *EXPECTED[name]}  # The read-off is a field.
    monkeypatch.setenv("OTFS_TORCH_KERNELS", "0")
    with kernels_run() as run:
        plain = receiver(sent.samples, sent.noise_var, trace=True)
    assert not run
    assert torch.equal(compiled.trace.inner_iterations, plain.trace.inner_iterations)
    torch.testing.assert_close(compiled.symbols, plain.symbols, atol=1e-5, rtol=0)
    torch.testing.assert_close(vars(compiled.paths), vars(plain.paths), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("rows", "columns", "size"), [(1, 1, 1), (3, 5, 7), (4, 8, 128), (2, 0, 9), (3, 3, 0)])
def test_algebra(rows, columns, size):
    rng = np.random.default_rng(size)
    first, second = (rng.normal(size=(count, 2 * size)).view(complex) for count in (rows, columns))
    np.testing.assert_allclose(inner_products(first, second), first.conj() @ second.T, atol=1e-10)
    matrix = first.real @ first.real.T + np.eye(rows)
    np.testing.assert_allclose(inverse(matrix, rows), np.linalg.inv(matrix), atol=1e-12)


@pytest.mark.parametrize(("size", "cells"), [(1, 1), (3, 2), (4, 8), (9, 31), (65, 128)])
def test_dense_solves(size, cells):
    rng = np.random.default_rng(size)
    rows, matched = (rng.normal(size=(2, size, 2 * width)).view(complex) for width in (cells, 1))
    gram, ridge = rows.conj() @ rows.transpose(0, 2, 1), rng.uniform(0.1, 1, (2, size))
    matrix, transposed = gram + ridge[..., None] * np.eye(size), gram.transpose(0, 2, 1).copy()
    solution, diagonal = dense.solve(transposed, ridge, matched[..., 0].copy())
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, matched)[..., 0], atol=1e-10)
    np.testing.assert_allclose(diagonal, np.linalg.inv(matrix).diagonal(axis1=1, axis2=2), atol=1e-10)
    expected = np.linalg.solve(np.linalg.cholesky(matrix).conj(), rows)
    np.testing.assert_allclose(dense.low_rank_factor(transposed, ridge, rows), expected, atol=1e-10)


@pytest.mark.slow
def test_an_install_with_nowhere_to_cache_works_and_says_that_it_compiles(tmp_path):
    package = Path(
        shutil.copytree(Path(otfs_torch.__file__).parent, tmp_path / "otfs_torch", ignore=lambda *_: ["__pycache__"])
    )
    for blocked in (package / "kernels" / "__pycache__", tmp_path / "home"):
        blocked.touch()  # A file in the folder's place stops even a user who may write anywhere.
    home = {name: str(tmp_path / "home") for name in ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")}
    code = "from otfs_torch.kernels import algebra; print(algebra.clamp(5., 0., 1.), algebra.pinned(0., 1., 0., 1.))"
    run = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env=os.environ | home | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert run.stdout.split() == ["1.0", "False"], run.stderr
    assert run.stderr.count("compiling") == 1


@pytest.mark.slow
def test_a_kernel_is_compiled_again_when_only_its_constant_changed(tmp_path):
    folder = Path(otfs_torch.__file__).parent / "kernels"
    package = Path(shutil.copytree(folder, tmp_path / "otfs_torch" / "kernels", ignore=lambda *_: ["__pycache__"]))
    (package.parent / "__init__.py").touch()
    caller = "from . import MAX_MOVE\nfrom .compiling import kernel\n\n@kernel\ndef move():\n    return MAX_MOVE\n"
    (package / "caller.py").write_text(caller)
    for value in ("0.25", "0.125"):
        (package / "__init__.py").write_text(f"MAX_MOVE = {value}\n")
        code = "from otfs_torch.kernels.caller import move; print(move())"
        assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).strip() == value


@pytest.mark.parametrize("frame", [*FRAMES, Frame(16, transmitters=2)], ids=["paper", "shaped", "blocks", "two"])
def test_diffuse_gives_the_same_without_kernels(frame):
    array = Array(2) if frame.transmitters > 1 else None
    samples = draw_frames(frame, RandomTargets(3, 2), 8, 4, array=array).samples
    receiver = load_receiver("diffuse", frame, array, layers=3)
    with kernels_run() as run:
        compiled = receiver(samples)
    assert set(run) >= {"delay_line", "power_map"}
    with torch_forms():
        plain = receiver(samples)
    torch.testing.assert_close(compiled.llr, plain.llr, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(compiled.power_map, plain.power_map, atol=1e-6, rtol=1e-4)
