import re

from numpy.testing import assert_allclose

from lavgrid.formats.meters import read_meters
from lavgrid.formats.networks.reader import read_network
from lavgrid.formats.snapshots.json_codec import decode_snapshot
from support.paths import ROOT


def test_the_examples_in_the_manual_fit_together(save):
    page = "".join((ROOT / f"docs/data/{n}.md").read_text("utf-8") for n in ("meters", "snapshots"))
    example = dict(reversed(re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL)))
    meters = read_meters(save(example["csv"]), read_network("ieee14"))
    rows = meters.rows(decode_snapshot(example["json"].encode()))
    assert_allclose(rows[meters.index["Pi3"]], -0.942)
