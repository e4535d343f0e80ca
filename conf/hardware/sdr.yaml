# A cheap radio after synchronisation. null drops an impairment.
defaults: [amplifier, _self_]
carrier: {_target_: otfs_torch.channel.CarrierOffset, most_hz: 100.0}
phase_noise: {_target_: otfs_torch.channel.PhaseNoise, linewidth_hz: 10.0}
iq: {_target_: otfs_torch.channel.IqImbalance, gain_db: 0.2, phase_deg: 1.0}
dc: {_target_: otfs_torch.channel.DcOffset, level_db: -35.0}
quantiser: {_target_: otfs_torch.channel.Quantiser, bits: 8, headroom_db: 12.0}
