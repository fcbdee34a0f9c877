"""Writes a health report's advice as a corrected meters file and a list of model changes."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from lavgrid import Meters
from lavgrid._service import faults_in, write_meters, write_rows
from lavgrid.health import HealthReport
from lavstream.cli.health.text import moment


def write_corrected_meters(report: HealthReport, meters: Meters, sigmas: bool, path: Path) -> None:
    """Copy the meters with the advised changes, and if `sigmas`, the sound ones' suggested sigmas.

    Raises:
        InputError: The file cannot be written.
    """
    corrected = []
    for meter, health in zip(meters, report.meters, strict=True):
        changes: dict[str, Any] = dict(health.changes)
        if sigmas and health.finding == "ok" and health.suggested_sigma:
            changes["sigma"] = health.suggested_sigma
            changes["sigma_angle"] = meter.sigma_angle * health.suggested_sigma / meter.sigma
        corrected.append(replace(meter, **changes))
    write_meters(corrected, path)


def write_model_changes(report: HealthReport, path: Path) -> None:
    """List the network's findings that have not ended. One that ties is listed as not advised.

    Raises:
        InputError: The file cannot be written.
    """
    header = "branch", "bus", "parameter", "value", "suggested", "sd", "since", "advised", "ties"
    rows = [
        (
            *(found.branch, found.bus, found.parameter),
            *(float(f"{number:.6g}") for number in (found.value, found.suggested, found.sd)),
            *(moment(found.since), str(bool(found.advice)).lower(), "; ".join(found.ties)),
        )
        for found in report.network
        if found.until is None
    ]
    with faults_in(path):
        write_rows([header, *rows], path)
