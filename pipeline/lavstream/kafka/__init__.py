"""Kafka clients and their settings: the cluster, its topics, security and the producer."""
