# Random mixtures of single rays, narrow clusters and fading taps, anywhere in the frame's window.
_target_: otfs_torch.channel.RandomClusters
clusters: 16  # The most.
rays: 12  # In each.
