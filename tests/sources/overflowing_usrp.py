"""Run by GNU Radio's Python: the example's flowgraph, with the tags of a USRP that overflows.

Arguments: the address, a .npy of samples (samples, ports), the rate, and the gap's start and stop.
"""

import sys

import numpy as np
import pmt
from flowgraph import serve
from gnuradio import blocks, gr

address, samples, rate = sys.argv[1], np.load(sys.argv[2]), float(sys.argv[3])
start, stop = map(int, sys.argv[4:])
FIRST = 7 * int(rate) + 12345  # the device's counter at the first sample


def tag(offset, key, value):
    return gr.python_to_tag([offset, pmt.intern(key), value, pmt.intern("source")])


def time_tag(offset, index):
    whole, rest = divmod(FIRST + index, int(rate))
    return tag(
        offset, "rx_time", pmt.make_tuple(pmt.from_uint64(whole), pmt.from_double(rest / rate))
    )


others = [
    pmt.to_pmt({"a": 1, "b": 2**40, "c": 1j, "d": (True, None, [1, "x"])}),
    *(getattr(pmt, f"init_{kind}vector")(3, [1, 2, 3]) for kind in ("u8", "s16", "s32", "u64")),
    *(getattr(pmt, f"init_{kind}vector")(3, [1, 2, 3]) for kind in ("f32", "f64", "c32", "c64")),
]
tags = [time_tag(0, 0), tag(0, "rx_rate", pmt.from_double(rate)), time_tag(start, stop)]
tags += [tag(900 * n, "other", value) for n, value in enumerate(others)]
kept = np.delete(samples, slice(start, stop), axis=0)
serve([(blocks.vector_source_c(port.tolist(), False, 1, tags), 0) for port in kept.T], address)
