"""The reader of PSS/E RAW files, versions 32 to 35."""
