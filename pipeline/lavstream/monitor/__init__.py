"""The operator's page, in a worker or standing alone on the result topics.

`Overview` takes the messages on the event loop, and only stores them. `Views` computes what a
browser shows, in a thread, when one asks.
"""
