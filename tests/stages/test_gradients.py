import pytest
import torch
from torch.autograd import gradcheck

from otfs_torch import Frame, RandomTargets, draw_frames, load_receiver
from otfs_torch import stages as s
from otfs_torch.support.tensors import complex_normal
from otfs_torch.train import Loss, SimulatedFrames

FRAME = Frame()
EXACT_PROX = {"tolerance": 1e-9, "max_steps": 200}


def check(function, *inputs):
    inputs = [value.detach().clone().requires_grad_() for value in inputs]
    assert gradcheck(function, inputs, eps=1e-6, atol=1e-5, rtol=2e-3, fast_mode=True)


def outputs(state):
    paths = state.paths.strongest_first()
    values = (
        state.symbols,
        state.llr,
        state.penalty,
        state.disturbance,
        state.site_var,
        state.prox_input,
        state.residual,
    )
    return tuple(v for v in (*values, paths.gain, paths.delay, paths.doppler) if v.requires_grad and v.numel())


@pytest.mark.slow
@pytest.mark.parametrize(
    "stages",
    [
        [s.PilotReadOff()],
        [s.PilotReadOff(), s.Lmmse("dense")],
        [s.Lmmse("matrix_free", 0, 5)],
        [s.ChannelStep(0.5, 0.3, long=True)],
        [s.ChannelStep(0.8, long=True), s.AnmProx(**EXACT_PROX), s.BuildChannel(), s.MergeAtoms()],
        [s.ChannelStep(), s.AnmProx(**EXACT_PROX)],
        [s.GainRefit()],
        [s.SymbolStep(curvature="exact", momentum=0.4)],
        [s.SymbolStep(curvature="power")],
        [s.SymbolStep(curvature="peak", steps=3, penalty=0.1, softness=0.1, momentum=0.4)],
        [s.StartPenalty(1e4), s.SymbolStep(), s.PenaltyHomotopy()],
        [s.Demap()],
        [s.GuardNoise(), s.NoiseEstimate()],
        [s.ExpectationPropagation(solver="dense"), s.Interference("dense"), s.NoiseEstimate()],
        [s.Interference("matrix_free"), s.NoiseEstimate()],
    ],
    ids=lambda stages: "+".join(type(stage).__name__ for stage in stages),
)
def test_stage_gradients_match_finite_differences(stages):
    sent = draw_frames(FRAME, RandomTargets(), 10, 2, seed=1)

    def run(samples, noise_var, symbols, gain, delay, doppler):
        state = s.State.initial(FRAME, samples, noise_var).replace(symbols=symbols, noise_known=False)
        paths = sent.paths.replace(gain=gain, delay=delay, doppler=doppler)
        return outputs(torch.nn.Sequential(*stages)(state.with_paths(paths)))

    check(run, sent.samples, sent.noise_var, 0.9 * sent.symbols, sent.paths.gain, sent.paths.delay, sent.paths.doppler)


@pytest.mark.parametrize("stage", [s.PathRefinement(30), s.PathBirthDeath(steps=30)])
def test_path_fit_gradients_match_finite_differences(stage, monkeypatch):
    """They are Gauss-Newton's, and so exact as the residual vanishes."""
    for module in ("fit", "compiled_fit"):
        monkeypatch.setattr(f"otfs_torch.solvers.{module}.CONVERGED", 1e-18)
    sent = draw_frames(FRAME, RandomTargets(), 100, 2, seed=1)

    def run(samples, symbols):
        state = s.State.initial(FRAME, samples, torch.full((2,), 1e-4, dtype=torch.float64))
        paths = stage(state.replace(symbols=symbols)).paths if isinstance(stage, s.PathBirthDeath) else None
        paths = paths or stage(state.replace(symbols=symbols).with_paths(sent.paths)).paths
        return paths.strongest_first().gain, paths.strongest_first().delay, paths.strongest_first().doppler

    check(run, sent.samples, sent.symbols)


@pytest.mark.slow
def test_two_layer_network_gradients_match_finite_differences():
    options = {f"layer.prox.{key}": value for key, value in EXACT_PROX.items()} | {"layer.prox.first_steps": 200}
    options |= {"finish.prune": None, "finish.refine": s.GainRefit(), "layer.prox.threshold": 2.5}
    network = load_receiver("unrolled", FRAME, weights=None, layers=2, **options).double()
    sent, parameters = draw_frames(FRAME, RandomTargets(), 12, 2, seed=1), dict(network.named_parameters())

    def run(samples, *values):
        estimate = torch.func.functional_call(
            network, dict(zip(parameters, values, strict=True)), (samples, sent.noise_var)
        )
        return estimate.llr, estimate.paths.gain, estimate.paths.delay, estimate.paths.doppler

    check(run, sent.samples, *parameters.values())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("unrolled", {"weights": None}),
        ("unrolled", {"weights": None, "shared": True, "conditioned": False}),
        ("unrolled_paper", {"layers": 3}),
        ("turbo", {"layers": 3}),
    ],
)
@pytest.mark.filterwarnings("ignore:noise_var is over")
def test_every_parameter_gets_a_gradient_beside_a_frame_without_atoms(name, options):
    receiver = load_receiver(name, FRAME, **options).requires_grad_()
    batch = SimulatedFrames(FRAME, snr_db=(0, 15), batch_size=12).training(0, 0)
    batch.noise_var[0] = 1e7
    estimate = receiver(batch.samples, batch.noise_var)
    assert estimate.paths.count[0] == 0
    Loss(1, 1, 1)(FRAME, estimate, batch).backward()
    for key, parameter in receiver.named_parameters():
        assert parameter.grad.isfinite().all(), key
        assert parameter.grad.abs().max() > 0, key

    receiver.zero_grad()
    receiver(batch.samples[0], 1e7).llr.sum().backward()
    assert all(p.grad is None or p.grad.isfinite().all() for p in receiver.parameters())


def test_learn_picks_what_trains():
    options = {"learn": ["layer.*.step"], "shared": True, "conditioned": False, "layer.symbols.steps": 4}
    receiver = load_receiver("unrolled", weights=None, **options)
    shapes = {name: tuple(value.shape) for name, value in receiver.named_parameters()}
    assert shapes == {"layer.channel.step.offset": (1, 1, 1), "layer.symbols.step.offset": (1, 4, 1)}


LARGE = Frame(32, 16, band="centred", prefix=8, delay_pulse="rrc")


@pytest.mark.slow
@pytest.mark.parametrize(
    "stage", [s.PathBirthDeath(lean=True), s.OscillatorPhase(), s.PulseTails()], ids=lambda stage: type(stage).__name__
)
def test_a_look_without_gradients_leaves_the_channel_its_gradients(stage):
    sent = draw_frames(LARGE, RandomTargets(), 20, 2, seed=1)
    samples, gain = sent.samples.clone().requires_grad_(), sent.paths.gain.clone().requires_grad_()
    state = s.State.initial(LARGE, samples, sent.noise_var).replace(symbols=sent.symbols)
    after = stage(state.with_paths(sent.paths.replace(gain=gain)))
    fresh = after.channel_of(after.channel.paths)
    gradients = [
        torch.autograd.grad(channel.send(sent.symbols).real.sum(), (samples, gain), None, True, materialize_grads=True)
        for channel in (after.channel, fresh)
    ]
    assert any(gradient.any() for gradient in gradients[1])
    torch.testing.assert_close(*gradients)


def test_nothing_that_a_state_works_out_without_gradients_is_used_with_them():
    sent = draw_frames(FRAME, RandomTargets(), 20, 2)
    symbols, level = sent.symbols.clone().requires_grad_(), sent.noise_var.clone().requires_grad_()
    state = s.State.initial(FRAME, sent.samples, level).replace(symbols=symbols).with_paths(sent.paths)
    (schedule := s.Schedule("step", 1.0)).learn(1, True)
    schedule.requires_grad_(False)
    with torch.no_grad():
        assert not state.signal.requires_grad
        assert not schedule(state).requires_grad
    for one in (state, state.replace(layer=1)):
        assert one.signal.requires_grad
        assert schedule(one).requires_grad


@pytest.mark.slow
@pytest.mark.parametrize("frame", [Frame(modulation="16qam"), LARGE], ids=["small", "large"])
def test_the_gradients_of_a_field_match_finite_differences(frame, generator):
    sent, receiver = (
        draw_frames(frame, RandomTargets(), 14, 2, seed=1),
        load_receiver("diffuse", frame, layers=3).double(),
    )
    check_along_a_line(lambda samples: receiver(samples).equalised, sent.samples, 1e-6, 2e-3, generator)


@pytest.mark.slow
def test_the_gradients_of_a_large_frame_match_finite_differences(generator):
    """The lean detector computes in single precision, so the difference has to be a wide one."""
    sent = draw_frames(LARGE, RandomTargets(), 25, 2, seed=1)
    stages = s.PathBirthDeath(steps=30, lean=True), s.ExpectationPropagation(1, lean_steps=5, tolerance=0)

    def run(samples):
        state = s.State.initial(LARGE, samples, sent.noise_var).replace(symbols=sent.symbols).with_paths(sent.paths)
        after = torch.nn.Sequential(*stages)(state)
        return torch.cat([after.equalised, 10 * after.channel.send(sent.symbols)], 1)

    check_along_a_line(run, sent.samples, 1e-2, 0.02, generator)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unrolled", "neural", "turbo", "diffuse"])
def test_gradients_at_the_shipped_tolerances_follow_finite_differences(name, generator):
    """The solvers stop early, so the gradients are approximate. A path may also appear or vanish in a few frames."""
    sent, receiver = draw_frames(FRAME, RandomTargets(), 15, 24, seed=1), load_receiver(name, FRAME).double()
    direction, weights = (complex_normal(like.shape, generator) for like in (sent.samples, sent.symbols))

    def losses(steps):
        return (receiver(sent.samples + steps[:, None] * direction).equalised * weights).real.sum(1)

    steps = torch.zeros(len(sent.samples), dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(losses(steps).sum(), steps)
    differences = (losses(steps.detach() + 1e-5) - losses(steps.detach() - 1e-5)) / 2e-5
    errors = (slopes - differences).abs() / differences.square().mean().sqrt()
    assert errors.median() < 0.01
    assert errors.quantile(0.9) < 0.1


def check_along_a_line(function, samples, size, tolerance, generator):
    direction, weights = complex_normal(samples.shape, generator), complex_normal(function(samples).shape, generator)

    def loss(step):
        return (function(samples + step * direction) * weights).real.sum()

    (slope,) = torch.autograd.grad(loss(step := torch.zeros((), dtype=torch.float64, requires_grad=True)), step)
    assert float(slope) == pytest.approx(float(loss(size) - loss(-size)) / (2 * size), rel=tolerance)
