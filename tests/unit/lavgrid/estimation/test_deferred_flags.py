"""WLS makes no analysis until its flags' leverage points or critical meters are read."""

import copy
import pickle
from dataclasses import asdict, replace

import msgspec
import pytest

from lavgrid import Estimator, Flags
from support.field import reference_case

READERS = {
    "field": lambda flags: (flags.critical, flags.leverage),
    "itself": lambda flags: flags,
    "repr": repr,
    "vars": vars,
    "asdict": asdict,
    "replace": replace,
    "copy": copy.copy,
    "pickle": lambda flags: pickle.loads(pickle.dumps(flags)),
    "json": msgspec.json.encode,
}


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_the_analysis_is_made_when_it_is_read(read):
    network, meters, snapshots = reference_case("ieee14-paper")
    estimator = Estimator(network, meters, estimator="wls", model="dc")
    flags = estimator.estimate(snapshots[0]).flags
    assert isinstance(flags, Flags)
    assert (flags.analysis, flags.dropped) == ("current", ())
    assert not estimator.is_analysed(flags.topology)

    other = Estimator(network, meters, estimator="wls", model="dc")
    leverage = tuple(row.id for row in other.analyse().rows if row.leverage)
    expected = other.estimate(snapshots[0]).flags
    assert read(flags) == read(expected)
    assert flags.leverage == leverage != ()
    assert estimator.is_analysed(flags.topology)
