"""The jobs that work on files: simulate, replay and fuse."""
