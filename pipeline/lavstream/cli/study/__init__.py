"""`lavstream study` and its subcommands."""
