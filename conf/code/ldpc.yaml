# The LDPC code of 5G, from Sionna.
name: ldpc
rate: null  # The share of a frame's bits that go into the encoder, CRC included; null is 0.5.
k: null  # Or their number.
crc: crc16  # crc6, crc11, crc24a, crc24b, crc24c or null
scramble: true
standard: false  # TS 38.212's CRC, choice of base graph and segmentation.
target_rate: null  # With that: the rate of the MCS, which chooses the base graph; null is the block's own.
in_loop: true  # Run the decoder in each layer of a receiver that iterates.
iterations: 20  # Of the decoder at the end,
loop_iterations: 4  # and in each layer.
own: null  # A code of your own in its place, by its _target_.
