"""What a call would cost on a device, counted on a CPU without its compiled kernels."""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import otfs_torch as ot
from otfs_torch.kernels import torch_forms
from otfs_torch.receivers.stored.exporting import waits_for_device


class MockDevice(TorchDispatchMode):
    operations = waits = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.operations += not function.is_view
        self.waits += waits_for_device(function, args)
        return function(*args, **kwargs or {})


class Copies(TorchFunctionMode):
    """A CPU hands its values over without any operation."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += function.__name__ in ("tolist", "numpy")
        return function(*args, **kwargs or {})


def counted(receiver, samples):
    with torch_forms():
        receiver(samples)  # It builds the constants.
        with MockDevice() as device, Copies() as copies:
            layers = int(receiver(samples).iterations.numpy().max())
    return layers, device.operations, device.waits + copies.count


@pytest.mark.parametrize("name", ["diffuse", "isac"])
def test_the_host_waits_once_a_layer(name):
    samples = ot.draw_frames(ot.Frame(), ot.RandomTargets(), 6, 24).samples.cfloat()
    whole = ot.load_receiver(name)
    plain = {key: stage for key, stage in whole.layer.named_children() if key != "cancel"}
    few, many = (counted(whole.variant(layers=n, layer=plain, finish=None, attempts=1), samples) for n in (3, 8))
    layers, operations, waits = (after - before for before, after in zip(few, many, strict=True))
    assert layers == 5
    assert waits <= layers
    assert operations < 700 * layers


def test_a_device_gets_larger_chunks():
    receiver = ot.load_receiver("turbo", ot.load_frame("radar"))
    on_cpu, on_device = (receiver.frames_in_a_chunk(torch.empty(1, 512, device=name)) for name in ("cpu", "meta"))
    assert on_device >= 1024 > on_cpu
