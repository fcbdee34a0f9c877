"""Feeds: programs that turn PMU, SCADA and file data into snapshots, for Kafka or stdout."""
