"""The Prometheus registry of a feed."""

from prometheus_client import CollectorRegistry, Counter, Gauge, disable_created_metrics


class FeedMetrics:
    """Creates metrics named `lavstream_feed_NAME`. The caller initialises labelled series."""

    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()

    def counter(self, name: str, text: str, *labels: str) -> Counter:
        """Register and return a counter with this name, help text and label names."""
        return Counter(name, text, labels, "lavstream", "feed", registry=self.registry)

    def gauge(self, name: str, text: str, *labels: str) -> Gauge:
        """Register and return a gauge with this name, help text and label names."""
        return Gauge(name, text, labels, "lavstream", "feed", registry=self.registry)
