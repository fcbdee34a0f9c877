"""The meters file by which a feed writes its snapshots in the binary form."""

import logging
from pathlib import Path

from lavgrid import InputError, Snapshot
from lavgrid._service import (
    BinaryEncoder,
    binary_message,
    encode_snapshot,
    faults_in,
    read_meter_list,
)
from lavstream.feeds.warning_log import WarningLog

log = logging.getLogger(__name__)


class BinaryOutput:
    """Encodes snapshots in the order of a meters file, which can be read again.

    Args:
        path: The meters file that the worker has.
        warnings: Where a snapshot that does not fit those meters is told.
    Raises:
        InputError: The file cannot be used.
    """

    def __init__(self, path: Path, warnings: WarningLog) -> None:
        self._path, self._warnings = path, warnings
        self._encoder = self._read()

    def encode(self, snapshot: Snapshot) -> bytes:
        """Encode a snapshot. One that does not fit the meters is sent whole, in the JSON part."""
        try:
            return self._encoder.encode(snapshot)
        except InputError as error:
            text = f"a snapshot does not fit {self._path}, and is not put in its order"
            self._warnings.warn("binary", f"{text}: {error.faults[0]}")
            return binary_message.join_message(encode_snapshot(snapshot), [])

    def reload(self) -> None:
        """Read the file again. If it has faults, log them and keep the order in force."""
        try:
            self._encoder = self._read()
        except InputError as error:
            for fault in error.faults:
                log.error("%s", fault)
            log.error("%s was not taken: the earlier meters stay in force", self._path)
        else:
            log.info("%s gives the meter order %s", self._path, self._encoder.order.fingerprint)

    def _read(self) -> BinaryEncoder:
        with faults_in(self._path):
            return BinaryEncoder(read_meter_list(self._path))
