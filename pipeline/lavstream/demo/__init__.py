"""`lavstream demo`: a simulated grid, an embedded broker and a worker, with narrated results."""
