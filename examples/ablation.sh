#!/bin/sh
# Train `unrolled` with one ingredient changed at a time, and compare on the same frames.
set -e
variant() {
    name=$1 && shift
    otfs-torch train "$@" threads=1 out="outputs/ablation/training/$name"
    otfs-torch simulate receiver=unrolled receiver.weights="outputs/ablation/training/$name/weights.safetensors" "$@" \
        scenario=three_close 'snr_db=[6,12,30]' frames=5000 batch_size=250 precision=single threads=1 'figures=[]' \
        label="$name" out="outputs/ablation/$name"
}
variant full
variant more_symbol_steps receiver.layer.symbols.steps=4 receiver.finish.symbols.steps=8
variant soft_projection +receiver.layer.symbols.softness=0.02 +receiver.finish.symbols.softness=0.02 \
    'receiver.learn=[*.step,*.momentum,layer.prox.threshold,*.penalty,*.softness,*.scale,*.leak]'
variant unconditioned receiver.conditioned=false
variant fixed_noise receiver.layer.noise=null
variant no_refinement receiver.finish.prune=null receiver.finish.refine=null
otfs-torch plot outputs/ablation baseline=full 'figures=[ber]'
