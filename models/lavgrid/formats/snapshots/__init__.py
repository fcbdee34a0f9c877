"""Readers and writers of snapshots: JSON, the binary form, and historians' exports."""
