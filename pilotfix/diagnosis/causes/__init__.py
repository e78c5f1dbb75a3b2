"""The mistakes that are tried, each as a change to the set-up and a sentence."""
