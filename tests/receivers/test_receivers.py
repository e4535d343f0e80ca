"""What every receiver promises."""

import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from otfs_torch import Frame, InputError, RandomTargets, Status, draw_frames, load_receiver
from otfs_torch.errors import MismatchWarning
from otfs_torch.metrics import associate
from otfs_torch.receivers.stored.loading import build_receiver, receiver_config

NAMES = ["lmmse", "two_step", "paper", "tuned", "unrolled", "turbo", "neural", "mp", "omp", "sbl", "one_tap"]
OFDM = {"waveform": "ofdm", "block_prefix": 2, "layout": "scattered"}


def frame_for(name, **settings):
    return Frame(**settings | (OFDM if name == "one_tap" else {}))


def quick(name, frame=None, **options):
    return load_receiver(name, frame or frame_for(name), **({"layers": 12} if name == "paper" else {}) | options)


@pytest.fixture
def sent(request):
    name = request.node.callspec.params.get("name") if hasattr(request.node, "callspec") else None
    return draw_frames(frame_for(name), RandomTargets(), 15, 6)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_batch_company_shape_and_chunks_do_not_matter(name, sent):
    together = quick(name)(sent.samples.view(2, 3, -1), sent.noise_var.view(2, 3))
    alone = quick(name)(sent.samples[4], float(sent.noise_var[4]))
    assert together.bits.shape == (2, 3, frame_for(name).num_bits)
    assert alone.iterations == together.iterations[1, 1]
    torch.testing.assert_close(alone.symbols, together.symbols[1, 1], atol=1e-6, rtol=0)
    torch.testing.assert_close(alone.paths.gain, together.paths.gain[1, 1], atol=1e-6, rtol=0)
    torch.set_num_threads(2)
    try:
        chunked = quick(name, chunk_cells=256)(sent.samples, sent.noise_var)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
    torch.testing.assert_close(chunked.symbols, together.symbols.flatten(0, 1), atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("known", [True, False])
def test_scale_does_not_matter(name, known, sent):
    scale = torch.tensor([1, 1e-6, 1e6], dtype=torch.float64)
    estimate = quick(name)(scale[:, None] * sent.samples[0], scale**2 * sent.noise_var[0] if known else None)
    for values in (estimate.symbols, estimate.paths.gain / scale[:, None], estimate.noise_var / scale**2):
        torch.testing.assert_close(values[1:], values[:1].expand_as(values[1:]), atol=1e-6, rtol=1e-6)
    assert estimate.noise_var[0] == pytest.approx(float(sent.noise_var[0]), rel=0.3)


@pytest.mark.parametrize("name", NAMES)
def test_bad_frames_get_a_status_and_spare_the_others(name, sent):
    samples = sent.samples.clone()
    samples[0, 5], samples[2], samples[3, 0] = torch.nan, 0, torch.inf
    estimate, clean = quick(name)(samples, 0.03), quick(name)(sent.samples, 0.03)
    assert estimate.status[[0, 2, 3]].tolist() == [Status.NOT_FINITE, Status.NO_SIGNAL, Status.NOT_FINITE]
    assert not estimate.paths.active[[0, 2, 3]].any()
    torch.testing.assert_close(estimate.llr[[1, 4, 5]], clean.llr[[1, 4, 5]], atol=1e-4, rtol=1e-5)
    assert quick(name)(samples[2]).status == Status.NO_SIGNAL
    assert quick(name)(samples[:0]).bits.shape == (0, frame_for(name).num_bits)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.filterwarnings("ignore:noise_var is over")
def test_degenerate_input_stays_finite(name, dtype, generator):
    clean = draw_frames(frame_for(name), RandomTargets(1), 200, 1)
    odd = torch.stack([torch.ones(128), torch.eye(128)[3], torch.randn(128, generator=generator)])
    for noise_var in (None, 0.0, 1e9):
        estimate = quick(name)(torch.cat([clean.samples, odd]).to(dtype), noise_var)
        assert (estimate.status < Status.NOT_FINITE).all()
        assert estimate.symbols.dtype == dtype
        if noise_var != 1e9 and name not in ("lmmse", "mp", "paper"):  # An error floor, and too few layers here.
            assert torch.equal(estimate.bits[0], clean.bits[0])


@pytest.mark.parametrize(("part", "name"), [("layer", "symbols"), ("finish", "noise_var")])
def test_a_stage_that_diverges_is_reported_for_its_frame(part, name, sent):
    class Spoil(nn.Module):
        def forward(self, state):
            return state.replace(**{name: getattr(state, name).index_fill(0, torch.tensor([1]), torch.nan)})

    noise_var = None if name == "noise_var" else 0.03
    estimate = load_receiver("tuned", **{f"{part}.spoil": Spoil()})(sent.samples[:3], noise_var)
    assert estimate.status.tolist() == [Status.COMPLETED, Status.DIVERGED, Status.COMPLETED]


@pytest.mark.parametrize("name", ["lmmse", "tuned", "unrolled"])
def test_single_precision_gives_the_same_decisions(name, frame):
    sent = draw_frames(frame, RandomTargets(), 15, 100)
    single, double = (
        quick(name)(sent.samples.to(dtype), sent.noise_var) for dtype in (torch.complex64, torch.complex128)
    )
    assert single.llr.dtype == torch.float32
    assert torch.equal(single.bits, double.bits)
    assert torch.equal(single.paths.count, double.paths.count)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*NAMES, "paper_literal"])
def test_no_tensor_is_made_on_the_default_device(name, sent, monkeypatch):
    """With `meta` as the default, a tensor that does not follow the input's device meets a CPU one and fails."""
    options = {"layers": 1, "layer.prox.max_steps": 9} if name == "paper_literal" else {}
    receiver = quick(name, frame_for(name, carrier_frequency=1e9), **options)  # One with no cached constants.
    monkeypatch.setenv("OTFS_TORCH_KERNELS", "0")  # As on any other device.

    class OnlyCpu(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            assert all(leaf.is_cpu for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)), function
            return result

    with torch.device("meta"), OnlyCpu():
        estimate = receiver(sent.samples[:2])
    assert (estimate.status < Status.NOT_FINITE).all()


@pytest.mark.parametrize("name", ["lmmse", "tuned", "turbo"])
def test_large_frames_form_no_dense_matrix(name):
    frame = Frame(64, 64)
    sent, sizes = draw_frames(frame, RandomTargets(), 20, 1, seed=1), []

    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            sizes.extend(
                leaf.numel() for leaf in tree_leaves(result) if getattr(leaf, "dtype", torch.uint8) != torch.uint8
            )
            return result

    with Sizes():
        estimate = load_receiver(name, frame)(sent.samples, sent.noise_var)
    assert max(sizes) < frame.cells**2 / 20
    assert (estimate.bits != sent.bits).double().mean() < (0.2 if name == "lmmse" else 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "tuned", "turbo"])
@pytest.mark.parametrize("frame", [Frame(9, 15, "8psk", band="centred"), Frame(modulation="bpsk", pilot=(3, 5))])
def test_other_frames_decode(name, frame):
    sent = draw_frames(frame, RandomTargets(), 25, 4, seed=2)
    estimate = load_receiver(name, frame)(sent.samples, sent.noise_var)
    assert (estimate.bits != sent.bits).double().mean() < 5e-3
    assert associate(sent.paths, estimate.paths).detected.all()
    assert (estimate.paths.gain.abs().diff() <= 0).all()


def test_weights_from_another_frame_warn():
    with pytest.warns(MismatchWarning, match="modulation=qpsk"):
        load_receiver("unrolled", Frame(modulation="8psk"))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: load_receiver("best"), "unknown receiver"),
        (lambda x: load_receiver("paper", Frame(modulation="16qam")), "needs PSK"),
        (lambda x: load_receiver("paper", layrs=3), "layrs"),
        (lambda x: load_receiver("paper", **{"layer.prox.solver": "sdp"}), "unknown solver"),
        (lambda x: load_receiver("unrolled", learn=["*.nothing"]), "matches none"),
        (lambda x: load_receiver("lmmse")(x.real), "complex"),
        (lambda x: load_receiver("lmmse")(x[:, :100]), "128"),
        (lambda x: load_receiver("lmmse")(x, -1.0), "negative"),
        (lambda x: load_receiver("lmmse")(x, torch.ones(4)), "does not fit"),
        (lambda x: load_receiver("ep_csi")(x), "needs the true paths"),
        (lambda x: load_receiver("turbo")(x, truth=x), "never told"),
    ],
)
def test_bad_calls_are_refused(call, cause, sent):
    with pytest.raises(InputError, match=cause):
        call(sent.samples)


@pytest.mark.slow
def test_the_core_loads_no_heavy_packages():
    code = (
        "import sys, otfs_torch.cli; assert 'torch' not in sys.modules; import otfs_torch as ot; "
        "ot.load_receiver('paper'); assert not {'lightning', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", ["turbo", "diffuse"])
def test_every_layer_is_given_and_a_frame_that_has_left_keeps_its_last(name, frame):
    samples = draw_frames(frame, RandomTargets(), 18, 8, seed=2).samples
    samples[6:] = 0  # A whole chunk that cannot be decoded.
    receiver = load_receiver(name, chunk_cells=2 * frame.cells)
    estimate = receiver(samples, layers=True)
    assert list(estimate.layers.parts) == [str(layer) for layer in range(receiver.layers)]
    llr = torch.stack([layer.llr for layer in estimate.layers.parts.values()], 1)
    assert estimate.iterations.max() < receiver.layers
    for own, last in zip(llr[:6], estimate.iterations - 1, strict=False):
        assert own.any(1).all()
        assert (own[last:] == own[last]).all()
    assert len(receiver(samples[6:], layers=True).layers.parts) == receiver.layers


@pytest.mark.parametrize(
    ("name", "transmitters", "options"),
    [("diffuse", 2, {}), ("diffuse", 1, {"layer.prox": None}), ("unrolled", 1, {"weights": None})],
)
def test_a_receiver_is_the_same_under_another_name(name, transmitters, options):
    frame, config = Frame(8 * transmitters, transmitters=transmitters), receiver_config(name, options)
    samples = draw_frames(frame, RandomTargets(), 12, 2).samples
    own, renamed = (build_receiver(config | more, frame) for more in ({}, {"name": "mine"}))
    assert torch.equal(own(samples).llr, renamed(samples).llr)
    assert own.untrained == renamed.untrained
