"""Synchrophasors by IEEE C37.118-2005 and C37.118.2-2011.

    bytes -> frames -> session -> alignment -> translation -> snapshots

Those four modules do no I/O; `client` and `datagrams` connect them to sockets. `simulated` and
`server` simulate the PMUs.
"""
