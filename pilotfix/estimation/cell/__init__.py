"""Receiving the phones of a 5G cell together (docs/cell.md). Start reading at receiver.py."""
