"""Discrete changes, which no gradient finds: proposed, and accepted by their Bayes factor."""
