import csv
import json
import shutil
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.signal
import torch

import otfs_torch
import otfs_torch as ot
from otfs_torch import Frame, RandomTargets, draw_frames
from otfs_torch.errors import MismatchWarning
from otfs_torch.recordings import Recording, Stream, frames_of
from otfs_torch.waveform import demodulate

FAST = "receiver=tuned"


def result(path="r.json"):
    return json.loads(Path(path).read_text())["frames"]


def bits(path="r.json"):
    return [frame["bits"] for frame in result(path)]


@pytest.fixture(scope="module")
def sent():
    return draw_frames(Frame(), RandomTargets(), 30, 3, seed=5)


def text(sent):
    return ["".join(map(str, row)) for row in sent.bits.tolist()]


def save_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            array = np.ascontiguousarray(np.atleast_2d(array).T)
            file[name] = array.view([("real", "<f8"), ("imag", "<f8")]) if np.iscomplexobj(array) else array


def save_sigmf(stem, data, datatype, rate=240e3):
    header = {"core:datatype": datatype, "core:sample_rate": rate, "core:version": "1.2.6"}
    capture = {"core:sample_start": 0, "core:frequency": 6e9}
    Path(f"{stem}.sigmf-meta").write_text(json.dumps({"global": header, "captures": [capture], "annotations": []}))
    data.tofile(f"{stem}.sigmf-data")


@pytest.mark.slow
def test_files_made_elsewhere_decode_alike_and_match_their_truth(shell, data):
    truth, decoded = json.loads((data / "two_targets.truth.json").read_text()), []
    for name in ("two_targets_columns.mat", "two_targets_grid.mat", "two_targets.npz"):
        out = shell("receive", data / name, "out=[r.json,p.csv]", f"bits={data / 'two_targets.truth.json'}")
        decoded.append(bits())
    assert decoded[0] == decoded[1] == decoded[2]
    assert not shell.err
    assert sorted(path.name for path in Path().iterdir()) == ["p.csv", "r.json"]
    errors = sum(
        a != b for got, sent in zip(decoded[0], truth, strict=True) for a, b in zip(got, sent["bits"], strict=True)
    )
    assert errors < 15
    assert f"{errors} bit errors in 2600" in out
    for frame, true in zip(result(), truth, strict=True):
        strongest, path = int(np.argmax(np.hypot(*np.transpose(true["gain"])))), frame["paths"][0]
        assert abs(path["delay"] - true["delay"][strongest]) < 4 * path["delay_std"] < 0.25
        assert abs(path["doppler"] - true["doppler"][strongest]) < 4 * path["doppler_std"] < 0.25
        assert path["gain"] == pytest.approx(true["gain"][strongest], abs=0.15)
        assert path["range_m"] == pytest.approx(path["delay"] * 1249.135)
        assert path["range_rate_mps"] == pytest.approx(-path["doppler"] * 23.4213, rel=1e-5)
    with Path("p.csv").open() as file:
        assert [float(row["delay"]) for row in csv.DictReader(file)] == [
            p["delay"] for f in result() for p in f["paths"]
        ]
    shell("plot", "r.json")
    assert Path("r.png").stat().st_size


LAYOUTS = {
    "rows.npy": lambda x, g, p: np.save(p, x),
    "columns.npy": lambda x, g, p: np.save(p, np.asfortranarray(x.T).astype(">c8")),
    "flat, d\xe9j\xe0 vu=1.npy": lambda x, g, p: np.save(p, x.ravel()),
    "grids.npz": lambda x, g, p: np.savez_compressed(p, grid=g, other=x),
    "transposed.npz": lambda x, g, p: np.savez(p, anything=g.T, noise_var=[1e-3] * 3),
    "column.mat": lambda x, g, p: scipy.io.savemat(p, {"rx": x.reshape(-1, 1), "fs": 1.0, "note": "text"}),
    "new.mat": lambda x, g, p: save_v73(p, grid=g.transpose(1, 2, 0), noise_var=1e-3),
    "new_row.mat": lambda x, g, p: save_v73(p, rx=x.ravel()),
    "raw.cf32": lambda x, g, p: x.astype("<c8").tofile(p),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_axes_are_recognised(name, shell, sent):
    LAYOUTS[name](sent.samples.numpy(), demodulate(Frame(), sent.samples).numpy(), name)
    shell("receive", name, FAST, "out=r.json")
    assert bits() == text(sent)
    assert [frame["start"] for frame in result()] == [0, 128, 256]
    assert ("one-sided" in shell.err) == name.endswith("cf32")


@pytest.mark.slow
def test_ambiguous_axes_name_the_option(shell):
    sent = draw_frames(Frame(), RandomTargets(), 40, 128)
    np.save("square.npy", sent.samples.numpy().T)
    shell.refuses("axes=fs or axes=sf", "receive", "square.npy")
    shell("receive", "square.npy", "axes=sf", "frames=2", "out=r.json")
    assert bits() == text(sent)[:2]


def test_unusable_frames_get_their_own_status(shell, sent):
    np.save("x.npy", sent.samples.numpy() * np.array([[np.nan], [1], [0]]))
    shell("receive", "x.npy", "out=r.json")
    assert [frame["status"] for frame in result()] == ["not_finite", "converged", "no_signal"]
    assert bits() == ["", text(sent)[1], ""]
    assert "NaN" not in Path("r.json").read_text()


@pytest.mark.parametrize("name", ["t.sigmf-meta", "t.sigmf-data", "t.sigmf", "t.npy", "t.mat", "t.cf32"])
def test_transmit_round_trip(name, shell):
    settings = ["frame=sdr", "frame.modulation=16qam", "frame.M=9"]
    shell("transmit", name, "frames=2", *settings)
    assert "0 bit errors in 648" in shell("receive", name, *[] if "sigmf" in name else settings)
    assert not shell.err


def test_transmit_given_bits(shell):
    Path("message.txt").write_text("01" * 65 + "\r\n" + "1 0 " * 65, "utf-16")
    shell("transmit", "out=t.sigmf-meta", "bits=message.txt")
    shell("receive", "t.sigmf-meta", "out=r.json")
    assert bits() == ["01" * 65, "10" * 65]
    Path("message.txt").write_text("0110")
    shell.refuses("whole number of frames", "transmit", "u.npy", "bits=message.txt")


@pytest.mark.parametrize(
    ("datatype", "kind", "scale", "zero"),
    [("ci16_le", "<i2", 4000, 0), ("ci16_be", ">i2", 4000, 0), ("cu8", "u1", 25, 128), ("cf64_le", "<f8", 1, 0)],
)
def test_sigmf_sample_types(datatype, kind, scale, zero, shell):
    shell("transmit", "t.npy", "frame=sdr", "frames=2")
    values = np.load("t.npy").view(float) * scale + zero
    save_sigmf("t", (values if scale == 1 else values.round()).astype(kind), datatype)
    assert "0 bit errors in 260" in shell("receive", "t.sigmf-meta", "frame=sdr", FAST)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [480e3, 1e6])
def test_another_rate_is_resampled_and_the_carrier_is_the_files(rate, shell):
    shell("transmit", "t.npy", "frame=sdr", "frames=6")
    waveform = np.pad(np.load("t.npy"), 192)
    waveform = waveform * np.exp(2j * np.pi * 300 / 240e3 * np.arange(len(waveform)))
    save_sigmf("t", scipy.signal.resample(waveform, round(1200 * rate / 240e3)).astype("<c8"), "cf32_le", rate)
    start = round(192 * rate / 240e3)
    out = shell("receive", "t.sigmf-meta", "frame=sdr", f"start={start}", "frames=6", "bits=t.bits.txt", "out=r.json")
    assert "0 bit errors in 780" in out
    assert result()[0]["start"] == start
    assert result()[0]["paths"][0]["range_rate_mps"] == pytest.approx(-15, abs=0.5)
    assert "0 bit errors in 780" in shell("receive", "t.sigmf-meta", "frame=sdr", "sync=true")


def test_a_model_that_does_not_fit_warns(shell):
    far = draw_frames(Frame(), RandomTargets(2, 28, max_delay=2, max_doppler=3.5), 25, 4)
    np.save("x.npy", far.samples.numpy())
    shell("receive", "x.npy", "noise_var=0.003", "receiver=turbo")
    assert "does not fit" in shell.err
    with pytest.warns(MismatchWarning, match="does not fit"):
        frames = ot.receive("x.npy", noise_var=0.003)["frames"]
    wrong = [one["bits"] != "".join(map(str, bits)) for one, bits in zip(frames, far.bits.tolist(), strict=True)]
    assert not any(one["fits"] and bad for one, bad in zip(frames, wrong, strict=True))


def test_reads_stay_bounded_however_long_the_recording():
    def largest_read(frames, sync):
        sizes = []

        def read(index):
            sizes.append(index[0].stop - index[0].start)
            return np.zeros(sizes[-1], complex)

        frame = Frame(prefix=8)
        list(frames_of(Stream.of(Recording(Path("x"), (136 * frames,), read), frame), frame, sync))
        return max(sizes)

    assert all(largest_read(1100, sync) == largest_read(5000, sync) for sync in (False, True))


def cut(path, size):
    Path(path).write_bytes(Path(path).read_bytes()[:size])


def huge_npy(path, x):
    with Path(path).open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<c16", "fortran_order": False, "shape": (10**12, 128)})


def huge_npz(path, x):
    huge_npy("samples.npy", x)
    with zipfile.ZipFile(path, "w") as archive:
        archive.write("samples.npy")


def huge_v73(path, x):
    with h5py.File(path, "w") as file:
        file.create_dataset("samples", (10**10, 128), "c16", chunks=(1, 128))


def renamed(path, x):
    np.save("real.npy", x)
    shutil.move("real.npy", path)


BAD = {
    "short.npy": (lambda p, x: np.save(p, x[:, :100]), "does not hold frames"),
    "ragged.npy": (lambda p, x: np.save(p, x.ravel()[:300]), "whole number"),
    "real.npy": (lambda p, x: np.save(p, x.real), "real-valued"),
    "real.mat": (lambda p, x: scipy.io.savemat(p, {"samples": x.real}), "real-valued"),
    "two.npz": (lambda p, x: np.savez(p, a=x, b=x), "variable="),
    "noise.npz": (lambda p, x: np.savez(p, samples=x, noise_var=[1, 2]), "noise_var"),
    "object.npy": (lambda p, x: np.save(p, np.array([{}])), "unpickling"),
    "object.npz": (lambda p, x: np.savez(p, samples=np.array([{}])), "unpickling"),
    "cut.npy": (lambda p, x: (np.save(p, x), cut(p, 999)), "truncated"),
    "cut.npz": (lambda p, x: (np.savez(p, x), cut(p, 999)), "truncated"),
    "cut.mat": (lambda p, x: (scipy.io.savemat(p, {"x": x}), cut(p, 999)), "truncated"),
    "cut73.mat": (lambda p, x: (save_v73(p, x=x), cut(p, 3000)), "truncated"),
    "cut.cf32": (lambda p, x: (x.astype("c8").tofile(p), cut(p, 999)), "truncated"),
    "cut.sigmf-meta": (lambda p, x: (save_sigmf("cut", x, "cf64_le"), cut("cut.sigmf-data", 999)), "truncated"),
    "real.sigmf-meta": (lambda p, x: save_sigmf("real", x, "rf64_le"), "real-valued"),
    "slow.sigmf-meta": (lambda p, x: save_sigmf("slow", x, "cf64_le", 1e3), "the frame needs 240000"),
    "lone.sigmf-data": (lambda p, x: x.tofile(p), "no such file"),
    "huge.npy": (huge_npy, "claims"),
    "huge.npz": (huge_npz, "claims"),
    "huge.mat": (huge_v73, "claims"),
    "npy.mat": (renamed, "not a MATLAB file"),
    "npy.npz": (renamed, "not an .npz"),
    "npy.cf32": (renamed, "is a .npy"),
    "npy.sigmf": (renamed, "not a SigMF"),
    "double.cf32": (lambda p, x: x.tofile(p), "32-bit"),
    "integer.cf32": (lambda p, x: (x.view(float) * 900).astype("<i2").tofile(p), "32-bit"),
    "empty.npz": (lambda p, x: Path(p).touch(), "empty"),
    "absent.npz": (lambda p, x: None, "no such file"),
    "x.pkl": (renamed, "unknown kind"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BAD)
def test_bad_files_get_one_line_and_lose_nothing(name, shell, sent):
    make, cause = BAD[name]
    make(name, sent.samples.numpy())
    Path("r.json").write_text("earlier")
    shell.refuses(cause, "receive", name, "out=r.json", "overwrite=true")
    assert Path("r.json").read_text() == "earlier"
    assert not list(Path().glob(".partial*"))


def test_bounds_and_wrong_plots_are_refused(shell, data):
    shell.refuses("`simulate` only", "receive", data / "two_targets.npz", "receiver=lmmse_csi")
    shell.refuses("not a result", "plot", data / "two_targets.truth.json")
    shell.refuses("no results", "plot", ".")


@pytest.mark.slow
def test_transmit_through_sionnas_tdl_channel(shell):
    import sionna.phy
    from sionna.phy.channel import TimeChannel
    from sionna.phy.channel.tr38901 import TDL

    sionna.phy.config.seed = 1
    shell("transmit", "t.cf32", "frame=sdr", "frames=8")
    waveform = torch.from_numpy(np.fromfile("t.cf32", "<c8"))
    model = TDL("C", 300e-9, 24e9, min_speed=15.0, max_speed=15.0)
    channel = TimeChannel(model, 240e3, len(waveform), normalize_channel=True)
    channel(waveform.view(1, 1, 1, -1), torch.tensor(3e-3)).flatten().numpy().tofile("rx.cf32")
    shell("receive", "rx.cf32", "frame=sdr", "sync=true", "out=r.json")
    sent = Path("t.bits.txt").read_text().split()
    assert sum(a != b for a, b in zip("".join(bits()), "".join(sent), strict=True)) <= 5


@pytest.mark.slow
def test_sionnas_ldpc_code_decodes_from_our_llrs():
    from ldpc import block_errors

    errors = {name: count for name, _, count in block_errors(60, [8])}
    assert max(errors["unrolled"], errors["neural"], errors["turbo"]) <= 6
    assert errors["turbo"] <= errors["lmmse"]


def test_receive_as_a_function_gives_the_commands_result(shell):
    shell("transmit", "a.sigmf-meta", "frames=3", "frame.modulation=16qam")
    shell(
        "receive", "a.sigmf-meta", "out=a.json", "receiver=lmmse", "receiver.start.lmmse.solver=dense", "noise_var=5e-4"
    )
    result = otfs_torch.receive(
        "a.sigmf-meta", receiver="lmmse", noise_var=5e-4, **{"receiver.start.lmmse.solver": "dense"}
    )
    assert result == json.loads(Path("a.json").read_text())
    with pytest.raises(otfs_torch.InputError, match="did you mean noise_var"):
        otfs_torch.receive("a.sigmf-meta", noisevar=0.01)
