"""Recordings as radios: SigMF and bare samples."""
