"""The compact snapshot, as a sender in another language would write it from the manual."""

import hashlib
import json

import numpy as np
import pytest

from lavgrid import Estimator, InputError, Meters, Snapshot, read_network
from lavgrid.formats.snapshots.json_codec import decode_snapshot, encode_snapshot
from lavgrid.simulation import Scenario, Simulator, place_meters


@pytest.fixture(scope="module")
def meters():
    return place_meters(read_network("ieee14"), "mixed")


def compact(meters, document):
    names, numbers = [], []
    for meter in meters:
        reading = document["values"].get(meter.id)
        if meter.kind.endswith("phasor"):
            names += [f"{meter.id}.mag", f"{meter.id}.ang"]
            numbers += reading or [None, None]
        else:
            names.append(meter.id)
            numbers.append(reading)
    order = hashlib.sha256("\n".join(names).encode()).hexdigest()[:16]
    return document | {"values": numbers, "meter_order": order}


def decoded(document):
    return decode_snapshot(json.dumps(document).encode())


@pytest.mark.parametrize("seed", range(3))
def test_it_gives_what_the_object_gives(meters, seed):
    scenario = Scenario(missing_share=0.1, gross_share=0.03)
    snapshot = Simulator(meters, scenario, seed=seed).step(open=("2-4",)).snapshot
    document = json.loads(encode_snapshot(snapshot)) | {"invalid": [meters[seed].id]}
    written = compact(meters, document)
    assert json.loads(encode_snapshot(meters.pack(decoded(document)))) == written

    plain, packed = (
        Estimator(meters.network, meters, policy="keep").estimate(decoded(each), wait=False)
        for each in (document, written)
    )
    assert plain.flags.missing
    assert packed.flags == plain.flags
    np.testing.assert_array_equal(packed.estimate.vm_pu, plain.estimate.vm_pu)


def test_numbers_in_another_order_or_count_are_refused(meters):
    document = compact(meters, json.loads(encode_snapshot(Simulator(meters).step().snapshot)))
    reordered = Meters(meters.network, list(meters)[::-1])
    with pytest.raises(InputError, match=f"field meter_order.*{reordered.order}"):
        reordered.rows(decoded(document))
    with pytest.raises(InputError, match=r"field values: expected \d+ numbers"):
        meters.rows(decoded(document | {"values": document["values"][1:]}))
    with pytest.raises(InputError, match=r"field values\[1\]: expected a number or null"):
        decoded(document | {"values": [1, "2"]})
    with pytest.raises(InputError, match="a list needs meter_order"):
        decoded(document | {"meter_order": None})


def test_readings_by_id_give_the_same_numbers_in_any_order(meters):
    given = Simulator(meters).step().snapshot.values
    values = {**given, meters.ids[0]: None, meters.ids[-1]: None, meters.ids[-2]: [1, None]}
    expected = [
        number
        for meter, is_phasor in zip(meters.ids, meters.is_phasor, strict=True)
        for number in ((values[meter] or (None, None)) if is_phasor else [values[meter]])
    ]
    for each in (values, dict(reversed(values.items()))):
        numbers = meters.pack(Snapshot(each)).packed.numbers
        np.testing.assert_array_equal(numbers, np.array(expected, float))
    renamed = {name.replace(meters.ids[-1], "stray"): value for name, value in values.items()}
    assert meters.unknown(Snapshot(renamed)) == ("stray",)
