"""The differences between the leverage verdicts of two configurations."""

from dataclasses import dataclass

from lavgrid.results import Flags, LeverageReport


@dataclass(frozen=True)
class Changes:
    """The meters whose verdict has changed, as ids in the meters' order.

    Attributes:
        since: The fingerprint of the earlier configuration.
        became_leverage: Meters that are leverage points now, and were not.
        ceased_leverage: Meters that were leverage points, and no longer are.
        became_critical: Meters that are critical now, and were not.
        ceased_critical: Meters that were critical, and no longer are.
    """

    since: str
    became_leverage: tuple[str, ...]
    ceased_leverage: tuple[str, ...]
    became_critical: tuple[str, ...]
    ceased_critical: tuple[str, ...]


def changes(before: LeverageReport | Flags, after: LeverageReport) -> Changes:
    """Compare the verdicts on the same meters in two configurations.

    Args:
        before: The earlier report, or a result's flags if their analysis is current.
        after: The later report.
    Returns:
        The meters whose verdict differs.
    """
    (was_leverage, was_critical), (leverage, critical) = _named(before), _named(after)
    return Changes(
        before.topology,
        became_leverage=without(leverage, was_leverage),
        ceased_leverage=without(was_leverage, leverage),
        became_critical=without(critical, was_critical),
        ceased_critical=without(was_critical, critical),
    )


def without(names: tuple[str, ...], others: tuple[str, ...]) -> tuple[str, ...]:
    """Return the `names` that are not among `others`, in their order."""
    unwanted = set(others)
    return tuple(name for name in names if name not in unwanted)


def _named(verdicts: LeverageReport | Flags) -> tuple[tuple[str, ...], tuple[str, ...]]:
    if isinstance(verdicts, Flags):
        return verdicts.leverage, verdicts.critical
    rows = verdicts.rows
    return tuple(r.id for r in rows if r.leverage), tuple(r.id for r in rows if r.critical)
