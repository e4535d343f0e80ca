import pytest
import torch

from otfs_torch import Array, EffectiveChannel, Frame, RandomTargets, draw_frames
from otfs_torch.solvers.linear import DenseModel, MatrixFreeModel
from otfs_torch.support.tensors import complex_normal, gram, uniform


def test_dense_model_is_the_textbook_formula(frame, generator):
    channel = EffectiveChannel(frame, RandomTargets()(frame, range(2), generator))
    variance, noise = uniform((2, 65), generator), torch.tensor([0.1, 0.01], dtype=torch.float64)
    vectors = complex_normal((2, 3, 128), generator)
    columns = channel.send(torch.eye(65, dtype=vectors.dtype).expand(2, -1, -1), pilot=False).mT
    inverse = torch.linalg.inv(noise[:, None, None] * torch.eye(128) + columns * variance[:, None] @ columns.mH)
    pull, information = DenseModel(channel).solve(vectors[:, 0], variance, noise)
    torch.testing.assert_close(pull, (columns.mH @ inverse @ vectors[:, :1].mT)[..., 0])
    torch.testing.assert_close(information, (columns.mH @ inverse @ columns).diagonal(dim1=1, dim2=2).real)
    whitening = DenseModel(channel).covariance(variance, noise)
    kept, removed = whitening.split(vectors)
    torch.testing.assert_close(gram(kept) - gram(removed), vectors.conj() @ inverse @ vectors.mT)
    left, freedom = whitening.noise_part(vectors[:, 0])
    torch.testing.assert_close(left, noise**2 * (inverse @ vectors[:, :1].mT).abs().square().sum((1, 2)))
    torch.testing.assert_close(freedom, noise * inverse.diagonal(dim1=1, dim2=2).real.sum(1))


def test_matrix_free_model_matches_the_dense_one(generator):
    frame = Frame(20, 24)
    channel = EffectiveChannel(frame, RandomTargets()(frame, range(3), generator))
    error, noise = complex_normal((3, frame.cells), generator), torch.full((3,), 0.1, dtype=torch.float64)
    variance = torch.full((3, frame.num_symbols), 0.5, dtype=torch.float64)
    free, dense = (
        m.solve(error, variance, noise) for m in (MatrixFreeModel(channel, True, 1e-11, 500), DenseModel(channel))
    )
    torch.testing.assert_close(free[0], dense[0])
    torch.testing.assert_close(free[1].mean(1), dense[1].mean(1), rtol=0.05, atol=0)


@pytest.mark.parametrize("warm", [False, True], ids=["cold", "warm"])
@pytest.mark.parametrize(
    "frame",
    [Frame(16), Frame(16, waveform="ofdm", block_prefix=2, layout="scattered"), Frame(16, transmitters=2)],
    ids=["otfs", "ofdm", "transmitters"],
)
def test_the_one_solve_and_its_gradients_are_the_dense_ones(frame, warm, generator):
    sent = draw_frames(frame, RandomTargets(), 10, 2, array=Array(2))
    gains, samples = sent.paths.gains.clone().requires_grad_(), sent.samples.flatten(1).requires_grad_()
    channel = EffectiveChannel(frame, sent.paths.with_gains(gains))
    free, mean = MatrixFreeModel(channel, True, 1e-11, 300), 0.5 * sent.symbols
    variance = free.pool(0.1 + uniform(mean.shape, generator))
    start = 0.4 * sent.symbols if warm else None
    pulls = [
        free.solve(samples - channel.send(mean + start if warm else mean), variance, sent.noise_var, start)[0],
        DenseModel(channel).solve(samples - channel.send(mean), variance, sent.noise_var)[0],
    ]
    torch.testing.assert_close(*pulls)
    weights = complex_normal(mean.shape, generator)
    gradients = [torch.autograd.grad((pull * weights).real.sum(), (gains, samples), None, True) for pull in pulls]
    torch.testing.assert_close(*gradients, atol=1e-5, rtol=1e-5)


def test_a_warm_start_near_the_solution_needs_fewer_steps(generator):
    sent = draw_frames(frame := Frame(20, 24), RandomTargets(4), 25, 4)
    channel, mean = EffectiveChannel(frame, sent.paths), torch.zeros_like(sent.symbols)
    given = torch.ones_like(mean.real), sent.noise_var
    exact = DenseModel(channel).solve(sent.samples - channel.send(mean), *given)[0]
    short = MatrixFreeModel(channel, True, 0, 3)
    cold = short.solve(sent.samples - channel.send(mean), *given)[0]
    warm = short.solve(sent.samples - channel.send(sent.symbols), *given, sent.symbols)[0]
    assert (warm - exact).norm() < 0.5 * (cold - exact).norm()
