"""Evidence, a set-up that may explain it, and the fusion's fit of the one to the other."""
