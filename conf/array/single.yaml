# One antenna, or as many as a file states.
elements: null  # Alone, it gives no angles.
spacing: null  # Of a line along +y, in wavelengths.
positions_m: null  # Or else [x, y] of each element.
phases_deg: null  # Each channel's known phase error.
