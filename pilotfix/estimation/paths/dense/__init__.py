"""The direct path in reverberation, whose echoes are too many to track one by one."""
