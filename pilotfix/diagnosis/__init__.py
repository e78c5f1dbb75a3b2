"""Names what is wrong with a set-up, or says nothing (docs/troubleshooting.md).

On each node, `samples` checks the ports. On the host, `supervision` puts a running fusion under a
`watch`, and `review` a refined log. It first applies `screening`, which needs no fit, and then
holds an `inquiry`, in which the fusion fits each of the `causes`. What is likely goes to
`widening`, and what is proven goes through `reporting` to the `findings`.
"""
