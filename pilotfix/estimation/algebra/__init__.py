"""Small dense matrices, for the node's kernels."""
