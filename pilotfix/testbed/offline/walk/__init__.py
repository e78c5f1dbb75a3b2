"""`pilotfix calibrate walk`: from recordings of a walk to a surveyed, calibrated session."""
