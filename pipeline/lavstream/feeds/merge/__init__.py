"""One grid's snapshots from those of several feeds.

`merger` does no I/O, and uses the other modules; `sources` connects it to topics or files.
"""
