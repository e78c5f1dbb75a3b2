"""From a ChannelEstimate to a Measurement."""
