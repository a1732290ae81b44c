"""Files on disk: atomic writes, format versions, checksums and locks."""
