"""Where a worker's records come from and its results go: Faust and Kafka."""
