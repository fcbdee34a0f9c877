"""`lavstream leverage` and the forms of its output."""
