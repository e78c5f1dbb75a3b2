"""Names what is wrong with a set-up, or says nothing (docs/troubleshooting.md).

On each node, `samples` checks the ports. On the host, `supervision` watches a running fusion and
`review` a refined log. Both first apply `screening`, which needs no fit, and then hold an
`inquiry`, in which the fusion fits each of the `causes`. What is likely goes to `widening`, and
what is proven to `findings`.
"""
