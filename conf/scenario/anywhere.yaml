# Targets anywhere in the window.
_target_: otfs_torch.channel.Anywhere
targets: 1
range_db: 12.0  # Their levels are even over this range, around a power of 1.
