figures: null  # Some of ber, bler, detection, resolution, gospa, metres, roc, sensing, angle, ebn0, speed, convergence, example, tradeoff; null is the run's choice.
baseline: null  # A receiver to compare the others with, on the same frames.
out: null  # Where to write; null is beside the input.
x: null  # A swept key to draw against, such as receiver.layers; or snr_db, ebn0_db or information; null is each figure's own.
panels: null  # The figures of merit to draw side by side, such as [ber,information]; null is each figure's own.
table: null  # Columns of the results for summary.tex, such as [ber,gospa].
labels: null  # Other words for the legend, as {turbo:Ours}; or a list with one for each curve.
columns: 2  # The width: 1 is 3.5 inches, and 2 is 7.16.
