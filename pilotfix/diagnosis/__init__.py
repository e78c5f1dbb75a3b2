"""Names what is wrong with a set-up, or says nothing (docs/troubleshooting.md).

On each node, `samples` checks the ports. On the host a `watch` follows the fusion: `supervision`
sets one on a running filter, and `review` on a refined log. From time to time it goes through:

1. `screening`: mistakes that show without a fit.
2. `fitting`: a few pilots as evidence, to which the fusion fits the session, or any other set-up.
3. `inquiry`: if they misfit, each of the `causes` is fitted too, and is given its odds.
4. `findings`: a proven cause is told until it is withdrawn, and a likely one widens the sigmas.
"""
