"""From a walk to the nodes' layout and their arrays' patterns (docs/walk.md)."""
