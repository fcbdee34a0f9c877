"""Checks of a user's network, meters and snapshots, which list every fault with a likely fix."""
