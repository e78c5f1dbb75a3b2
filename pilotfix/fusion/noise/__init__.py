"""How large each error is, and which links are in line of sight."""
