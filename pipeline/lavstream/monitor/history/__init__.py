"""The page's memory: frames and events in SQLite, in the file of `--archive` or else in memory."""
