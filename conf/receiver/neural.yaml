# The paper's stages unrolled for any alphabet and layout, with a learned distortion. The values are the untrained start.
name: neural
start: {}
layer:
  modulation:
    _target_: otfs_torch.stages.Modulation
    transmitter: {_target_: otfs_torch.stages.LearnedDistortion}
  channel: {_target_: otfs_torch.stages.ChannelStep, long: true, step: 0.7, momentum: 0.0, basis_tolerance: 1.0e-3}
  prox: {_target_: otfs_torch.stages.AnmProx, threshold: [2.0, 2.5, 3.0], tolerance: 30.0, max_steps: 2, first_steps: 3}
  build: {_target_: otfs_torch.stages.BuildChannel}
  interference: {_target_: otfs_torch.stages.ResidualNoise}
  detect: {_target_: otfs_torch.stages.ExpectationPropagation, rounds: 1, solver: matrix_free, tolerance: 0.05, steps: 3}
  noise: {_target_: otfs_torch.stages.ResidualNoise}
finish:
  search: {_target_: otfs_torch.stages.PathBirthDeath, births: 2, deaths: 4, steps: 3}
  noise: {_target_: otfs_torch.stages.ResidualNoise}
  detect: {_target_: otfs_torch.stages.ExpectationPropagation, rounds: 2, solver: matrix_free, tolerance: 0.02, steps: 6}
  noise_again: {_target_: otfs_torch.stages.ResidualNoise}
  search_again: {_target_: otfs_torch.stages.PathBirthDeath, births: 2, deaths: 2, steps: 3, threshold: 1.4}
  refine: {_target_: otfs_torch.stages.PathRefinement, steps: 2}
  last_noise: {_target_: otfs_torch.stages.ResidualNoise}
  last_detect: {_target_: otfs_torch.stages.ExpectationPropagation, rounds: 2, solver: matrix_free, tolerance: 0.02, steps: 6}
  final:  # Left out in training: it has nothing to learn, and its gradients are wild.
    _target_: otfs_torch.stages.ExpectationPropagation
    afresh: true
    rounds: 6
    solver: matrix_free
    tolerance: 0.01
    steps: 10
  tails: {_target_: otfs_torch.stages.PulseTails, range_db: 54.0}
  phase: {_target_: otfs_torch.stages.OscillatorPhase, evidence: 5.0}
  distorted: {_target_: otfs_torch.stages.DistortedDetection}
  check: {_target_: otfs_torch.stages.PilotCheck}
layers: 10
learn: ["*.step", "*.momentum", "layer.prox.threshold", "*.scale", "*.doubt", "*detect.damping"]
shared: false
conditioned: disturbance
weights: shipped  # Or a path, or null for the untrained start.
shipped: {no_guard: neural_spread, default: neural_embedded}
max_paths: 10
