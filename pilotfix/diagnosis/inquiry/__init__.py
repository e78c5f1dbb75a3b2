"""From data that contradict the session to the change that explains them."""
