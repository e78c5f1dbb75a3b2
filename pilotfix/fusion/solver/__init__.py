"""The algebra that fits the models, over a window or over a whole log."""
