"""`lavstream health`: the command, and its report as text, as a page and as corrected files."""
