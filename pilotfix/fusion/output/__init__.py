"""From the solver's tables to records and events."""
