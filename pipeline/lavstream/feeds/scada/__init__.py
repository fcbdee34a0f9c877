"""Snapshots from SCADA points that report by exception: IEC 104, Kafka and files."""
