"""The page's HTTP routes, and the JSON that they serve."""
