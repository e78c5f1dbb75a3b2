"""From a scan to an array model, and how good that model is."""
