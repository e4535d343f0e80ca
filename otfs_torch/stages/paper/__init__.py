"""One iteration of the paper's Algorithm 2, for the samples r = S h + noise = H x + noise:

1. `modulation`: the signal s, and with it S, from the pilot and the present symbols x.
2. `channel_step`: a gradient step on the channel h.
3. `anm_prox`: the prox of the atomic norm, which turns that into a few paths, and so into H.
4. `symbol_step`: a projected gradient step on x, under the `penalty` that drives it to the alphabet.
"""
