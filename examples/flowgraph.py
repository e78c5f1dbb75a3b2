"""A GNU Radio flowgraph that feeds a node with `radio: {driver: zmq, address: ..., ports: N}`.

    python3 flowgraph.py usrp addr=192.168.10.2 --ports 2 --rate 30.72e6 --carrier 3.5e9
    python3 flowgraph.py files port0.fc32 port1.fc32     # for a node with `live: false`

In GNU Radio Companion it is a source, Streams to Vector, and a ZMQ PUSH Sink with Pass Tags.
"""

import argparse
import time

from gnuradio import blocks, gr, zeromq


def serve(outputs, address, pass_tags=True):
    """Send these (block, output) pairs, one for each port, until they end."""
    graph, ports = gr.top_block(), len(outputs)
    joined = blocks.streams_to_vector(gr.sizeof_gr_complex, ports)
    for port, output in enumerate(outputs):
        graph.connect(output, (joined, port))
    # A short queue, since what is still in it a second after the end is lost.
    sink = zeromq.push_sink(gr.sizeof_gr_complex, ports, address, 100, pass_tags, 16)
    graph.connect(joined, sink)
    graph.run()


def usrp(device, ports, rate, carrier, gain):
    from gnuradio import uhd

    source = uhd.usrp_source(device, uhd.stream_args("fc32", channels=list(range(ports))))
    source.set_samp_rate(rate)
    source.set_time_unknown_pps(uhd.time_spec(0))  # one time for all channels
    for port in range(ports):
        source.set_center_freq(carrier, port)
        source.set_gain(gain, port)
    time.sleep(1)  # for the synthesisers to settle
    return [(source, port) for port in range(ports)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("source", choices=["usrp", "files"])
    parser.add_argument("names", nargs="+", help="the device's arguments, or a file for each port")
    parser.add_argument("--address", default="tcp://127.0.0.1:5555")
    parser.add_argument("--no-tags", action="store_true")
    parser.add_argument("--ports", type=int, default=2)
    parser.add_argument("--rate", type=float, default=30.72e6)
    parser.add_argument("--carrier", type=float, default=3.5e9)
    parser.add_argument("--gain", type=float, default=30)
    given = parser.parse_args()
    if given.source == "usrp":
        outputs = usrp(given.names[0], given.ports, given.rate, given.carrier, given.gain)
    else:
        outputs = [(blocks.file_source(gr.sizeof_gr_complex, name), 0) for name in given.names]
    serve(outputs, given.address, not given.no_tags)


if __name__ == "__main__":
    main()
