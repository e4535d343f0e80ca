#!/bin/sh
# Train `unrolled` briefly with one ingredient taken out at a time, and compare on the same frames.
set -e
variant() {
    name=$1 && shift
    otfs-torch train "$@" data.batch_size=96 trainer.max_epochs=2 learning_rate=0.025 validation_batches=1 \
        threads=1 out="outputs/ablation/training/$name"
    otfs-torch simulate receiver=unrolled receiver.weights="outputs/ablation/training/$name/weights.safetensors" "$@" \
        scenario=three_close 'snr_db=[6,30]' frames=3000 batch_size=150 precision=single threads=1 'figures=[]' \
        label="$name" out="outputs/ablation/$name"
}
variant full
variant one_symbol_step receiver.layer.symbols.steps=1 receiver.finish.symbols.steps=1
variant hard_projection receiver.layer.symbols.softness=null receiver.finish.symbols.softness=null \
    'receiver.learn=[*.step,*.momentum,layer.prox.threshold,*.penalty,*.scale,*.leak]'
variant unconditioned receiver.conditioned=false
variant fixed_noise receiver.layer.noise=null
variant no_refinement receiver.finish.prune=null receiver.finish.refine=null
otfs-torch plot outputs/ablation baseline=full 'figures=[ber]'
