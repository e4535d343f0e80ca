# Two processes, each on frames of its own.
defaults: [default, _self_]
devices: 2
strategy: ddp
