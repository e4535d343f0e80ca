# Ground as a moving receiver sees it, which differs from frame to frame.
defaults: [steady, _self_]
mean_delay: [0.3, 1.3]
centre: [-1.2, 1.2]
spread: [0.1, 1.2]
