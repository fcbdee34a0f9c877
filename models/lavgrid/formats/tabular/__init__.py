"""Text, CSV and xlsx as people save them: encodings, cells, column names and times."""
