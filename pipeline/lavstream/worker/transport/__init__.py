"""A worker's source and sink for Kafka, built on Faust and aiokafka."""
