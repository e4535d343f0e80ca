# A frame for channels that fill a window of 4 x 3 bins.
defaults: [paper, _self_]
M: 16
modulation: 16qam
band: centred
guard: [5, 4]
pilot_region: [4, 3]
delay_window: [-0.5, 4.0]
