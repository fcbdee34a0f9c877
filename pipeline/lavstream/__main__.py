"""The entry point of `python -m lavstream`."""

from lavstream.cli import main

if __name__ == "__main__":
    main()
