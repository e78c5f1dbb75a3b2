"""Monte Carlo campaigns over simulated routes and settings. See docs/campaigns.md."""
