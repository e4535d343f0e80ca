# @package _global_
# BER in BPSK and QPSK with 1 and 2 targets.
defaults: [_paper_figure, _self_]
out: outputs/ber_modulations
figures: [ber]
hydra:
  sweeper:
    params:
      receiver: paper,lmmse_csi,lmmse
      frame.modulation: qpsk,bpsk
      scenario: one_target,targets
