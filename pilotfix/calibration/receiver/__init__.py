"""The response of the receiver's chains."""
