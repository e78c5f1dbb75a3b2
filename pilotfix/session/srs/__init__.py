"""A phone's SRS configuration: its fields, and where a gNB's log has them."""
