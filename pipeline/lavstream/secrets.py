"""Secrets come from the environment or from a file, never from an option that `ps` would show."""

import os
from collections.abc import Mapping

from lavgrid.errors import Fault, InputError
from lavgrid.formats.tabular.text import faults_in, read_text


def read_secret(name: str, variables: Mapping[str, str] = os.environ) -> str | None:
    """The variable NAME, or the one line in the file NAME_FILE. No fault repeats it."""
    secret, path = variables.get(name), variables.get(f"{name}_FILE")
    if not path:
        return secret or None
    if secret:
        raise InputError(Fault(f"give {name} or {name}_FILE, not both"))
    with faults_in(path):
        secret = read_text(path).strip("\n")
        if not secret or "\n" in secret:
            raise InputError(Fault("the file must hold the secret, on one line", f"{name}_FILE"))
    return secret
