# `lmmse`, with a denoiser between the read-off and the detector.
defaults: [lmmse, _self_]
start:
  denoise: {_target_: networks.TapDenoiser, _after_: read_off}
