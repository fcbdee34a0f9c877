"""Failures are worded without error numbers, tuples or reprs."""

import asyncio
import socket

import pytest

from lavgrid import InputError
from lavstream.errors import RunError, cause_of
from lavstream.settings import make_settings
from support.brokers import free_port
from support.surface.shell import call


def test_a_host_with_several_addresses_refuses_in_plain_words(monkeypatch):
    places = [("127.0.0.1", free_port()) for _ in range(2)]
    found = [(socket.AF_INET, socket.SOCK_STREAM, 0, "", place) for place in places]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)
    with pytest.raises(OSError, match="Errno") as caught:
        asyncio.run(asyncio.open_connection("localhost", places[0][1]))
    assert cause_of(caught.value) == "Connection refused"


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (socket.gaierror(-2, "Name or service not known"), "Name or service not known"),
        (ExceptionGroup("", [RunError("no broker"), KeyError()]), "no broker; KeyError"),
        (ZeroDivisionError("division by zero"), "ZeroDivisionError: division by zero"),
    ],
)
def test_other_errors(error, words):
    assert cause_of(error) == words


def test_simulated_pmus_on_a_port_that_is_taken():
    with socket.create_server(("127.0.0.1", 0)) as held:
        taken = f"127.0.0.1:{held.getsockname()[1]}"
        run = call("simulate", "ieee14", "--c37118", taken)
    assert run.err == f"lavstream: cannot serve C37.118 on {taken}: Address already in use\n"


def test_a_wrong_setting_names_no_type_of_pythons():
    with pytest.raises(InputError, match="threads: expected a whole number, got text"):
        make_settings({"grids": {"g": {"network": "n", "meters": "m"}}, "threads": "two"})
