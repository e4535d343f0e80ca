"""How often `estimate.fits` is true, when the model is right and when it is not: python fits.py."""

import otfs_torch as ot

CASES = {  # Sent modulation, targets, SNR in dB. Every receiver expects QPSK.
    "right model, 10 dB": ("qpsk", 3, 10),
    "right model, 25 dB": ("qpsk", 3, 25),
    "noise alone": ("qpsk", 0, 0),
    "16QAM, 28 dB": ("16qam", 3, 28),
}

for case, (modulation, targets, snr_db) in CASES.items():
    sent = ot.draw_frames(ot.Frame(modulation=modulation), ot.RandomTargets(targets, separation=2), snr_db, 1000)
    for name in ("isac", "turbo", "neural", "unrolled"):
        fits = ot.load_receiver(name)(sent.samples).fits
        print(f"{case}: {name} fits {int(fits.sum())} of {len(fits)} frames")
