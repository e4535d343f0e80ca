# Two networks that give the whole result. The read-off, LMMSE and one fit of the channel's map only make their inputs.
defaults: [lmmse, _self_]
name: whole
finish:
  map: {_target_: otfs_torch.stages.FieldStep}
  bits: {_target_: whole.GridToLlrs, view: equalised}
  targets: {_target_: whole.MapToTargets}
