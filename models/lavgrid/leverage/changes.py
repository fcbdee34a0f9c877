"""What one configuration changes against another."""

from dataclasses import dataclass

from lavgrid.results import Flags, LeverageReport


@dataclass(frozen=True)
class Changes:
    """Meter ids, in the meters' order."""

    since: str
    """The fingerprint of the configuration before."""
    became_leverage: tuple[str, ...]
    ceased_leverage: tuple[str, ...]
    became_critical: tuple[str, ...]
    ceased_critical: tuple[str, ...]


def changes(before: LeverageReport | Flags, after: LeverageReport) -> Changes:
    """Both are for the same meters. Flags will do for `before` if their analysis is current."""
    (was_leverage, was_critical), (leverage, critical) = _named(before), _named(after)
    return Changes(
        before.topology,
        became_leverage=without(leverage, was_leverage),
        ceased_leverage=without(was_leverage, leverage),
        became_critical=without(critical, was_critical),
        ceased_critical=without(was_critical, critical),
    )


def without(names: tuple[str, ...], others: tuple[str, ...]) -> tuple[str, ...]:
    unwanted = set(others)
    return tuple(name for name in names if name not in unwanted)


def _named(verdicts: LeverageReport | Flags) -> tuple[tuple[str, ...], tuple[str, ...]]:
    if isinstance(verdicts, Flags):
        return verdicts.leverage, verdicts.critical
    rows = verdicts.rows
    return tuple(r.id for r in rows if r.leverage), tuple(r.id for r in rows if r.critical)
