figures: null  # Some of ber, bler, detection, roc, sensing, angle, ebn0, speed, convergence, example, tradeoff; null is the run's choice.
baseline: null  # A receiver to compare the others with, on the same frames.
out: null  # Where to write; null is beside the input.
x: null  # A swept key to draw against, such as receiver.layers; null is the SNR.
columns: 2  # The width: 1 is 3.5 inches, and 2 is 7.16.
