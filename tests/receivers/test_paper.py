"""The published algorithm against the dense reference and its own optimality conditions."""

import numpy as np
import pytest
import torch

from otfs_torch import Frame, RandomTargets, Status, draw_frames, load_receiver, reference
from otfs_torch.channel.paths import channel_error, responses
from otfs_torch.stages import AnmProx, ChannelStep, Decay, Fista, State
from otfs_torch.waveform.domains import spectrum_of


def unit_frames(frame, scenario, snr_db, count, seed=0):
    sent = draw_frames(frame, scenario, snr_db, count, seed)
    power = sent.samples.abs().square().mean(1)
    return sent.samples / power.sqrt()[:, None], sent.noise_var / power


def states_of(receiver, samples, noise_var):
    states = []
    receiver.layer.register_forward_hook(lambda module, inputs, state: states.append(state))
    return states, receiver(samples, noise_var, trace=True)


def dense(model, paths):
    rows = zip(paths.gain[0].tolist(), paths.delay[0].tolist(), paths.doppler[0].tolist(), strict=True)
    return sum((gain * model.atom(*at) for gain, *at in rows), np.zeros((model.Q, model.Q)))


@pytest.mark.slow
@pytest.mark.parametrize(("modulation", "accelerated"), [("qpsk", True), ("bpsk", False), ("8psk", True)])
def test_literal_form_follows_the_reference_step_for_step(modulation, accelerated):
    frame = Frame(modulation=modulation)
    model, (samples, noise_var) = (
        reference.Model(order=frame.constellation.order),
        unit_frames(frame, RandomTargets(), 5, 1),
    )
    options = {"layers": 6, "layer.prox.max_steps": 40, "layer.prox.threshold": reference.algorithm.THRESHOLD}
    if not accelerated:
        options |= {"layer.channel.momentum": 0.0, "layer.symbols.momentum": 0.0}
    states, estimate = states_of(load_receiver("paper_literal", frame, **options), samples, noise_var)
    iterates = reference.algorithm_2(model, samples[0].numpy(), float(noise_var), accelerated, False, 6, 40)
    for t, (state, iterate) in enumerate(zip(states, iterates, strict=True)):
        assert abs(dense(model, state.paths) - iterate.h).max() < 1e-6
        assert abs(state.symbols[0].numpy() - iterate.symbols).max() < 1e-6
        assert estimate.trace.inner_iterations[0, t] == iterate.inner_iterations
        assert estimate.trace.penalty[0, t] == pytest.approx(iterate.penalty)
        assert estimate.trace.objective[0, t] == pytest.approx(iterate.objective, abs=1e-4)


@pytest.mark.slow
def test_default_form_takes_the_references_steps_once_its_prox_is_solved(frame):
    model, (samples, noise_var) = reference.Model(), unit_frames(frame, RandomTargets(), 12, 1, seed=1)
    states, _ = states_of(load_receiver("paper", frame, layers=80), samples, noise_var)
    for t in range(70, 80):
        h_before, h, h_after = (dense(model, states[t - lag].paths) for lag in (2, 1, 0))
        s, ahead = model.spectrum(states[t - 1].symbols[0].numpy()), h + Fista()(t) * (h - h_before)
        S, alpha = model.F.conj() * s, np.vdot(s, s).real / model.Q
        target = ahead + S.conj() * (samples[0].numpy() - (S * ahead).sum(1))[:, None] / alpha
        eta = 4.0328 * float(noise_var) ** 0.5 * np.linalg.norm(s)
        atoms, steps = reference.algorithm_1(model, target, alpha, eta, Decay()(t), [], 1000)
        assert states[t].prox_solved
        assert steps < 1000
        expected = sum(gain * model.atom(*at) for gain, *at in atoms)
        assert np.linalg.norm(h_after - expected) < 0.01 * np.linalg.norm(h_after - h)


@pytest.mark.slow
def test_default_form_ends_where_the_reference_does(frame):
    model, (samples, noise_var) = reference.Model(), unit_frames(frame, RandomTargets(), 12, 1, seed=1)
    estimate = load_receiver("paper", frame)(samples, noise_var)
    *_, last = reference.algorithm_2(model, samples[0].numpy(), float(noise_var), max_steps=40)
    assert np.linalg.norm(dense(model, estimate.paths) - last.h) < 5e-3 * np.linalg.norm(last.h)
    assert torch.equal(estimate.bits[0], frame.constellation.decide(torch.from_numpy(last.symbols)))


@pytest.mark.slow
def test_solution_meets_the_optimality_conditions(frame):
    samples, noise_var = unit_frames(frame, RandomTargets(), 10, 4)
    receiver = load_receiver("paper", frame, layers=1500, **{"stop.channel": 1e-4, "finish.merge": None})
    estimate = receiver(samples, noise_var)
    assert (estimate.status == Status.CONVERGED).all()
    state = State.initial(frame, samples, noise_var).replace(symbols=estimate.symbols).with_paths(estimate.paths)
    spectrum, eta = spectrum_of(frame, estimate.symbols), receiver.layer.prox.eta(state)[:, None]

    def correlation(delay, doppler):
        return (responses(frame, spectrum, delay, doppler).conj() @ state.residual[..., None]).abs()[..., 0] / eta

    grid = torch.cartesian_prod(*(torch.linspace(*window, 61, dtype=torch.float64) for window in frame.window))
    assert correlation(*grid.unbind(1)).max() < 1.005
    on_atoms = correlation(estimate.paths.delay, estimate.paths.doppler)[estimate.paths.active]
    assert (on_atoms - 1).abs().max() < 0.005


@pytest.mark.slow
def test_atoms_on_the_edge_of_the_window_do_not_stall_the_prox(frame, arrays):
    # In these frames a Newton step leaves the window, and goes uphill if it is merely cut short.
    assert (load_receiver("paper", frame)(**arrays("window_edge")).status == Status.CONVERGED).all()


@pytest.mark.slow
def test_ordinary_objective_does_not_rise_at_a_fixed_penalty(frame):
    samples, noise_var = unit_frames(frame, RandomTargets(), 10, 8)

    class FixedEta(AnmProx):  # eta follows |s|, which would change the objective itself.
        def eta(self, state):
            return 4.0328 * (state.noise_var * frame.cells).sqrt()

    options = {"layer.penalty.growth": 1.0, "layer.prox": FixedEta(tolerance=1e-2, max_steps=8), "stop": None}
    objective = load_receiver("ordinary", frame, layers=60, **options)(samples, noise_var, trace=True).trace.objective
    assert objective.diff().max() < 1e-2
    assert (objective[:, -1] < objective[:, 0] - 1).all()


def test_both_solvers_find_the_same_prox(frame):
    sent = draw_frames(frame, RandomTargets(), 15, 6)
    state = State.initial(frame, sent.samples, sent.noise_var).replace(symbols=sent.symbols)
    state = ChannelStep(step=0.5, long=True)(state.with_paths(sent.paths))
    one, other = (AnmProx(tolerance=1e-4, solver=solver)(state) for solver in ("newton", "descent"))
    assert (one.prox_solved & other.prox_solved).all()
    assert channel_error(frame, one.paths, other.paths).max() < 1e-5


def test_unrolled_with_the_papers_coefficients_is_the_paper(frame):
    samples, noise_var = unit_frames(frame, RandomTargets(), 15, 4)
    network = load_receiver("unrolled_paper", frame).requires_grad_()(samples, noise_var)
    paper = load_receiver("paper", frame, layers=8)(samples, noise_var)
    assert network.llr.requires_grad
    torch.testing.assert_close(network.symbols, paper.symbols)
    torch.testing.assert_close(network.paths.gain, paper.paths.gain)


def test_momentum_is_fistas():
    assert [Fista()(t) for t in range(4)] == pytest.approx([0, 0, 0.28175, 0.43404], abs=1e-5)
    assert Fista(cap=0.3)(50) == 0.3


@pytest.mark.slow
def test_a_frame_whose_gains_run_away_says_so(frame, arrays):
    given = arrays("runs_away")
    estimate = load_receiver("paper_literal", frame)(**given)
    assert estimate.residual_var > 50 * given["noise_var"]
    assert (estimate.status.tolist(), estimate.fits.tolist()) == ([Status.DIVERGED], [False])


def test_the_trace_follows_the_state_whichever_stage_sets_it(frame):
    class Own(torch.nn.Module):
        def forward(self, state):
            return state.replace(penalty=state.penalty + 1, inner_iterations=state.inner_iterations * 0 + 7)

    receiver = load_receiver("tuned", frame, layers=3, **{"layer.symbols": Own()})
    trace = receiver(*unit_frames(frame, RandomTargets(), 15, 1), trace=True).trace
    assert (trace.penalty.tolist(), trace.inner_iterations.tolist()) == ([[1, 2, 3]], [[7, 7, 7]])
