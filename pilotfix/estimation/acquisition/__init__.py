"""From samples to a ChannelEstimate."""
