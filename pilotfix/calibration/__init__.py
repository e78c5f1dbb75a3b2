"""The array model (EADF), chamber scans and the receiver's response."""
