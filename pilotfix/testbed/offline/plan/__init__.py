"""`pilotfix plan`: what a site's nodes can achieve, before anything is mounted."""
