"""From samples to measurements: detection, channel estimate and DoA/ToA tracking."""
