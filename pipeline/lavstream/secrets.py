"""Reads secrets from the environment or a file. `ps` would show a command-line option."""

import os
from collections.abc import Mapping

from lavgrid import Fault, InputError
from lavgrid._service import faults_in, read_text


def read_secret(name: str, variables: Mapping[str, str] = os.environ) -> str | None:
    """Read a secret from the variable NAME, or from the file that NAME_FILE names.

    Args:
        name: The variable's name.
        variables: The environment.
    Returns:
        The secret, or None if neither variable is set.
    Raises:
        InputError: Both are set, or the file is not one readable line. It never quotes the secret.
    """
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
