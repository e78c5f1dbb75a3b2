"""Chamber scans: their files, importers and positioners."""
