"""`lavstream feed` and its subcommands."""
