"""Results against the truth: scores, error bounds and coverage."""
