"""Readers and writers of snapshots: JSON Lines and historians' exports."""
