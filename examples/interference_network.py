"""Train the shipped interference network on synthetic kinds: `python examples/interference_network.py FILE [STEPS]`."""

import sys

import torch
from safetensors.torch import save_file

from otfs_torch.stages import InterferenceNetwork
from otfs_torch.train import train_denoiser

if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    network = InterferenceNetwork()
    torch.nn.init.ones_(network.gain)
    train_denoiser(network, steps=int(sys.argv[2]) if sys.argv[2:] else 8000)
    save_file({name: values.contiguous() for name, values in network.state_dict().items()}, sys.argv[1])
