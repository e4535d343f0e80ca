"""The attributes of `State` that live in a family's memory. They are read and replaced like its own."""

from otfs_torch.stages.paths.channel_step import ChannelMemory
from otfs_torch.stages.state import FORWARDED, Memory
from otfs_torch.stages.symbols.gradient import SymbolMemory
from otfs_torch.stages.symbols.sites import Sites

_HOMES: dict[type[Memory], str] = {
    ChannelMemory: "previous_channel image previous_image basis prox_input step_size inner_iterations prox_solved",
    SymbolMemory: "previous_symbols penalty penalty_bound curvature eigenvector",
    Sites: "site_mean site_var whitening",
}
FORWARDED.update({name: kind for kind, names in _HOMES.items() for name in names.split()})
