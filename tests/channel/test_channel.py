import codecs

import pytest
import torch

from otfs_torch import EffectiveChannel, Frame, InputError, RandomTargets, draw_frames
from otfs_torch.channel import DelayProfile, PathTable, effective_response, twisted_convolution
from otfs_torch.channel.medium import field_of_taps
from otfs_torch.channel.paths import channel_error, delay_vector, doppler_vector
from otfs_torch.channel.twisted import twist
from otfs_torch.support.tensors import complex_normal

FRAMES = [Frame(), Frame(band="centred"), Frame(7, 11), Frame(7, 11, band="centred")]


@pytest.mark.parametrize("frame", FRAMES)
def test_adjoint_and_matrix(frame, generator):
    paths = RandomTargets(3, 1)(frame, range(6), generator).map(lambda values: values.view(2, 3, 3))
    channel = EffectiveChannel(frame, paths.only(torch.rand(2, 3, 3, generator=generator) < 0.7))
    x, y = complex_normal((2, 2, 3, frame.M, frame.N), generator)
    torch.testing.assert_close((y.conj() * channel(x)).sum(), (channel.adjoint(y).conj() * x).sum())
    torch.testing.assert_close(channel.matrix() @ x.flatten(-2)[..., None], channel(x).flatten(-2)[..., None])


@pytest.mark.parametrize("frame", FRAMES)
def test_twisted_convolution_is_the_matrix(frame, generator):
    paths, offsets = RandomTargets(2, 1)(frame, range(2), generator), torch.arange(frame.cells) - 9
    grid = complex_normal((2, frame.M, frame.N), generator)
    taps = effective_response(frame, paths, offsets, offsets)
    expected = (EffectiveChannel(frame, paths).matrix() @ grid.flatten(1)[..., None]).view_as(grid)
    torch.testing.assert_close(twisted_convolution(frame, taps, offsets, offsets, grid), expected)
    few = (taps[:, 7:12, 6:13], offsets[7:12], offsets[6:13])
    gains = few[0] * twist(frame, *few[1:], grid).conj()
    field = field_of_taps(frame, gains[:, None], *(shifts.tolist() for shifts in few[1:]))
    torch.testing.assert_close(EffectiveChannel(frame, field)(grid), twisted_convolution(frame, *few, grid))


@pytest.mark.parametrize("frame", FRAMES)
def test_channel_error_is_that_of_the_dense_vector(frame, generator):
    one, other = (RandomTargets(count, 1)(frame, range(3), generator) for count in (2, 3))
    h1, h2 = (
        (p.gain[..., None] * delay_vector(frame, p.delay)).mT @ doppler_vector(frame, p.doppler) for p in (one, other)
    )
    torch.testing.assert_close(channel_error(frame, one, other), (h1 - h2).abs().square().mean((1, 2)))


def test_random_targets_follow_the_paper(frame, generator):
    paths = RandomTargets(3, 2)(frame, range(20000), generator)
    assert (paths.delay[:, 0] == 0).all()
    assert paths.delay.max() <= 1.5
    assert paths.doppler.abs().max() <= 1.5
    assert paths.delay.sort().values.diff().min() == pytest.approx(2 / 16, abs=1e-3)
    assert paths.doppler.sort().values.diff().min() == pytest.approx(2 / 8, abs=1e-3)
    assert paths.gain.abs().square().mean() == pytest.approx(1, abs=0.02)
    # The same law as drawing uniformly and rejecting.
    free = 3 * torch.rand(60000, 3, generator=generator) - 1.5
    kept = free[(free.sort().values.diff() >= 0.25).all(1)]
    torch.testing.assert_close(paths.doppler.std(0).float(), kept.std(0), atol=0.015, rtol=0)


def test_impossible_separation_is_refused(frame, generator):
    with pytest.raises(InputError, match="separation"):
        RandomTargets(4, 12)(frame, range(1), generator)


def test_frames_depend_on_seed_and_number_alone(frame):
    whole = draw_frames(frame, RandomTargets(), 10, 130, seed=3)
    part = draw_frames(frame, RandomTargets(), 10, 70, seed=3, first=41)
    assert torch.equal(part.samples, whole.samples[41:111])
    assert torch.equal(draw_frames(frame, RandomTargets(), 0, 130, seed=3).bits, whole.bits)
    assert not torch.equal(draw_frames(frame, RandomTargets(), 10, 130, seed=4).bits, whole.bits)
    noise = whole.samples - EffectiveChannel(frame, whole.paths).send(whole.symbols)
    assert noise.abs().square().mean() == pytest.approx(0.1, rel=0.03)


@pytest.mark.parametrize(
    ("profile", "spread_ns"), [("vehicular_a", 370), ("eva", 357), *((f"tdl_{letter}", 300) for letter in "abcde")]
)
def test_profiles_have_their_published_delay_spread(profile, spread_ns, frame, generator):
    paths = DelayProfile(profile, speed=30, rays=2)(frame, range(20000), generator)
    power, delay = paths.gain.abs().square().mean(0), paths.delay[0] * frame.delay_resolution * 1e9
    if profile in ("tdl_d", "tdl_e"):
        power[:2] *= 2  # The rays of the direct path add in phase.
    assert power.sum() == pytest.approx(1, abs=0.02)
    assert (power @ delay**2 - (power @ delay) ** 2).sqrt() == pytest.approx(spread_ns, rel=0.03)
    assert paths.doppler.abs().max() * frame.doppler_resolution == pytest.approx(2401.7, rel=1e-3)


TABLE = (
    "channel,gain_re,gain_im,delay_s,doppler_hz\n0,3.0e-06,0,0,1783.81\n0,0,-4.0e-06,1.5e-06,-20.5\n1,0.5,0.5,0,1.250\n"
)
SAVED = {
    "plain": TABLE.encode(),
    "bom": codecs.BOM_UTF8 + TABLE.encode(),
    "utf16": TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf16 without a mark": TABLE.encode("utf-16-le"),
    "decimal commas": TABLE.replace(",", ";").replace(".", ",").encode(),
    "upper case": TABLE.upper().encode(),
    "blank rows": TABLE.replace("\n", "\n\n,,,,\n").encode(),
    "title": ("M\xfcnchen, 24 GHz\n\n" + TABLE).encode("cp1252"),
    "quotes and spaces": "\n".join(", ".join(f'"{c}"' for c in line.split(",")) for line in TABLE.split()).encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_path_table_however_saved(form, frame, tmp_path, generator):
    (tmp_path / "paths.csv").write_bytes(SAVED[form])
    paths = PathTable(tmp_path / "paths.csv", normalise=True)(frame, range(1, 3), generator)
    assert paths.count.tolist() == [1, 2]
    assert paths.gain[1].tolist() == pytest.approx([0.6, -0.8j])
    assert paths.delay[1].tolist() == pytest.approx([0, 0.36])
    assert (paths.doppler * 1875).flatten().tolist() == pytest.approx([1.25, 0, 1783.81, -20.5])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TABLE.replace("doppler_hz", "speed"), "no header"),
        (TABLE.replace("-20.5", "fast"), "line 3, doppler_hz"),
        (TABLE.replace("-20.5", "nan"), "finite"),
        (TABLE.replace(".", ","), "semicolons"),
        (TABLE.replace("1.250", '"1,250"'), "thousands"),
        (TABLE.splitlines()[0], "no paths"),
    ],
)
def test_unclear_path_tables_are_refused(text, cause, tmp_path):
    (tmp_path / "paths.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        PathTable(tmp_path / "paths.csv")
