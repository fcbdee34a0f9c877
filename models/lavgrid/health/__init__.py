"""Lasting faults of meters and of the network model, found from many estimates."""

from lavgrid.health.accumulator import Health
from lavgrid.health.report import HealthReport, MeterHealth, NetworkFinding

__all__ = ["Health", "HealthReport", "MeterHealth", "NetworkFinding"]
