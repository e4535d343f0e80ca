figures: null  # Some of ber, detection, sensing, ebn0, speed, convergence, example, tradeoff; null is the run's choice.
baseline: null  # A receiver to compare the others with, on the same frames.
out: null  # Where to write; null is beside the input.
