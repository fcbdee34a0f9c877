"""`lavstream check`: lists every fault in a grid's files at once."""

import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from lavstream.cli import FAILED, WRONG_CALL
from lavstream.cli.common import options, snapshot_input
from lavstream.cli.common.output import show_json, show_lines
from lavstream.terminal import printable

if TYPE_CHECKING:
    from lavgrid._service import Finding

SNAPSHOTS = Argument(metavar="[SNAPSHOTS]", help="Snapshots, in any form that estimate reads.")
JSON = Option("--json", help="Write the findings as JSON.")


def check(
    network: options.NetworkArgument,
    meters: options.MetersArgument,
    snapshots: Annotated[str | None, SNAPSHOTS] = None,
    model: options.ModelOption = "auto",
    zero_injection: options.ZeroInjectionOption = "off",
    as_json: Annotated[bool, JSON] = False,
    time_zone: snapshot_input.TimeZone = None,
    date_order: snapshot_input.DateOrder = None,
    point_map: snapshot_input.Map = None,
    scan: snapshot_input.Scan = None,
    max_age: snapshot_input.MaxAge = None,
    good_quality: snapshot_input.GoodQuality = None,
    node_breaker: options.NodeBreakerOption = False,
) -> None:
    """List every fault in a grid's files, with its place and a likely fix.

    Given snapshots, it also names the meters, units and model data that they contradict.
    Exits with 2 after an error, and with 1 after a warning.

    \b
    Example:
      lavstream check grid.m meters.csv readings.csv
    """
    from lavgrid._service import Accounts, check_model, check_snapshots

    accounts = Accounts()
    usable, findings = check_model(network, meters, model, zero_injection, node_breaker, accounts)
    if snapshots is not None:
        stored = snapshot_input.SnapshotFile(
            snapshots, None, time_zone, date_order, point_map, scan, max_age, good_quality
        )
        with accounts.of(snapshots):
            lines = stored.lines(usable.meters if usable else ())
            findings += check_snapshots(usable, lines, snapshots)
    findings += accounts.notes()
    levels = Counter(finding.level for finding in findings)
    if as_json:
        listed = [{"level": f.level, **asdict(f.fault), "fix": f.fix} for f in findings]
        files = [
            {"file": file, "read": dict(account.counts), "not_used": account.unused}
            for file, account in accounts.by_file.items()
        ]
        show_json({"findings": listed, "files": files})
    else:
        counts = ", ".join(f"{n} {level}{'s' * (n > 1)}" for level, n in levels.items())
        for file, account in accounts.by_file.items():
            if account.unused:
                print(printable(f"{file}: {account.summary(len(account.unused))}"), file=sys.stderr)
        show_lines([*_lines(findings), f"{counts}." if counts else "No faults found."])
    if levels["error"] or levels["warning"]:
        raise Exit(WRONG_CALL if levels["error"] else FAILED)


def _lines(findings: "list[Finding]") -> Iterator[str]:
    for finding in findings:
        yield f"{finding.level}: {finding.fault}"
        if finding.fix:
            yield f"  fix: {finding.fix}"
