from lavstream.worker.transport.lease import Lease


def test_after_a_step_is_dropped_nothing_is_admitted_until_it_is_fetched_again():
    lease = Lease(object(), "", {0: 5}, {})
    first, _, third, fourth = (lease.step(0, end, None, lease.round) for end in (6, 7, 8, 9))
    assert [step.admit() for step in (first, third, fourth)] == [True, False, False]
    assert (lease.round, lease.admitted, lease.reached) == (1, {0: 6}, {0: 5})

    lease.fetched |= lease.admitted
    assert lease.step(0, 7, None, lease.round).admit()
    lease.closed = True
    assert not lease.step(0, 8, None, lease.round).admit()
