"""Text, tables and result logs, and writing them safely."""
