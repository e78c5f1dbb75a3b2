"""From channels, residuals and clocks to a cause and a cure."""
