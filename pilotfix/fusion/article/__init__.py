"""The article's filters: DoA-only, Pos&Clock and Pos&Sync."""
