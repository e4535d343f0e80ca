"""A GNU Radio flowgraph that plays a waveform through a channel model, at its real pace, into a ZeroMQ sink.

Run it with GNU Radio's Python, after `otfs-torch receive zmq-pull://127.0.0.1:5555 ...` has been started:

    python gnuradio_link.py tx.cf32 [SAMPLE_RATE] [PORT]
"""

import sys
import time

from gnuradio import blocks, channels, gr, zeromq

path = sys.argv[1]
rate = float(sys.argv[2]) if sys.argv[2:] else 960e3
port = int(sys.argv[3]) if sys.argv[3:] else 5555

graph = gr.top_block()
graph.connect(
    blocks.file_source(gr.sizeof_gr_complex, path, repeat=False),
    blocks.throttle(gr.sizeof_gr_complex, rate),
    # A carrier that is 2% of the rate off, a clock that is 20 ppm off, and an echo.
    channels.channel_model(noise_voltage=0.02, frequency_offset=0.02, epsilon=1.00002, taps=[1, 0, 0, 0, 0, 0.4j]),
    zeromq.push_sink(gr.sizeof_gr_complex, 1, f"tcp://127.0.0.1:{port}", pass_tags=True),
)
graph.run()
time.sleep(1)  # The sink drops what it still holds when it closes.
