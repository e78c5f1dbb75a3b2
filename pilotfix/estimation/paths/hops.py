"""One measurement from the hops of a pilot that had to be tracked one by one."""

from collections.abc import Sequence
from dataclasses import replace

from pilotfix.core.records import Measurement


def combined(hops: Sequence[Measurement]) -> Measurement:
    """The last hop's, whose bearing the tracker has from them all, at their mean arrival.

    The hops see the same echoes, so the sigma is only the best one's.
    """
    last = hops[-1]
    timed = [(hop.time_ps - last.time_ps, hop.sigma_toa_s) for hop in hops if hop.sigma_toa_s]
    if last.toa_ps is None or not timed:
        return last
    weight = sum(sigma**-2 for _, sigma in timed)
    later_ps = round(sum(apart_ps / sigma**2 for apart_ps, sigma in timed) / weight)
    return replace(
        last,
        time_ps=last.time_ps + later_ps,
        toa_ps=last.toa_ps + later_ps,
        sigma_toa_s=min(sigma for _, sigma in timed),
    )
