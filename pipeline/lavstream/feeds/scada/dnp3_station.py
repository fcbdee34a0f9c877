"""The master's side of the exchange with one DNP3 outstation: polls, events and confirmations."""

import asyncio
import ssl
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

from dnp3.application.fragment import MAX_FRAGMENT_SIZE, ResponseFragment
from dnp3.application.parser import ParseError, parse_response
from dnp3.core.enums import FunctionCode, LinkFunctionCode
from dnp3.core.flags import IIN
from dnp3.datalink import builder
from dnp3.datalink.frame import DataLinkFrame
from dnp3.transport.reassembler import Reassembler, ReassemblyError
from dnp3.transport.segment import TransportSegment
from dnp3.transport.segmenter import Segmenter

from lavstream.feeds.scada.collector import POLL_GAP_SECONDS, Collector
from lavstream.feeds.scada.dnp3_objects import read_reports
from lavstream.feeds.scada.links import Link
from lavstream.feeds.scada.reports import Report
from lavstream.feeds.warning_log import WarningLog

MOST_FRAGMENTS = 1000

_ONLY_FRAGMENT, _UNSOLICITED, _SEQUENCES, _ALL_POINTS = 0xC0, 0x10, 16, 0x06
_EVENTS = b"".join(bytes([60, variation, _ALL_POINTS]) for variation in (2, 3, 4))
_INTEGRITY = _EVENTS + bytes([60, 1, _ALL_POINTS])
_STATIC_GROUPS = (1, 3, 30, 10, 40)
_TROUBLES = {
    IIN.DEVICE_TROUBLE: "IIN1.6, trouble in the device",
    IIN.EVENT_BUFFER_OVERFLOW: "IIN2.3, events were lost",
    IIN.CONFIG_CORRUPT: "IIN2.5, its configuration is corrupt",
}
_REFUSALS = IIN.NO_FUNC_CODE_SUPPORT | IIN.OBJECT_UNKNOWN | IIN.PARAMETER_ERROR
_ACKNOWLEDGED = (
    LinkFunctionCode.PRI_RESET_LINK_STATE,
    LinkFunctionCode.PRI_TEST_LINK_STATE,
    LinkFunctionCode.PRI_CONFIRMED_USER_DATA,
)


@dataclass(frozen=True)
class Parameters:
    """The settings of every connection."""

    master: int
    """Our link address."""
    poll_seconds: float
    """The time between polls for events."""
    response_seconds: float
    """The time allowed for connecting, and for each fragment of a response."""
    unsolicited: bool = True
    tls: ssl.SSLContext | None = None


class Channel(NamedTuple):
    """What the stations of one connection share."""

    link: Link
    collector: Collector
    warnings: WarningLog
    parameters: Parameters
    write: Callable[[bytes], None]
    on_answer: Callable[[int], None]
    """Called with a station's address whenever it has sent a response."""


class Station:
    """One outstation, for the life of one connection."""

    def __init__(self, number: int, channel: Channel) -> None:
        self.number, self._channel = number, channel
        self._name = f"{channel.link}: station {number}"
        self._segmenter, self._reassembler = Segmenter(), Reassembler(MAX_FRAGMENT_SIZE)
        self._expected: int | None = None
        """The sequence number of the next fragment of the response that is awaited."""
        self._progress, self._is_polling_all = asyncio.Event(), False
        self._reports: list[Report] = []
        """Those not yet passed on, in the order of their arrival."""
        self._sequence, self._iin, self._last_unsolicited = 0, IIN(0), b""
        self._needs_enabling, self._reads_by_type = True, False
        self.integrity_due, self.is_answering = asyncio.Event(), False

    async def poll(self) -> NoReturn:
        """Poll for all points at the start, each period and on demand, and for events between.

        Raises:
            TimeoutError: The station has not answered.
        """
        parameters, clock = self._channel.parameters, asyncio.get_running_loop().time
        self._needs_enabling = True
        while True:
            self.integrity_due.clear()
            await self._poll_all()
            if self._needs_enabling and parameters.unsolicited:
                self._needs_enabling = False
                with suppress(TimeoutError):  # Some outstations ignore what they do not support.
                    await self._request(FunctionCode.ENABLE_UNSOLICITED, _EVENTS)
            next_integrity = clock() + self._channel.collector.poll_seconds
            await asyncio.sleep(POLL_GAP_SECONDS)
            while not self.integrity_due.is_set() and (left := next_integrity - clock()) > 0:
                try:
                    async with asyncio.timeout(min(parameters.poll_seconds, left)):
                        await self.integrity_due.wait()
                except TimeoutError:
                    await self._request(FunctionCode.READ, _EVENTS)

    async def _poll_all(self) -> None:
        statics = (bytes([group, 0, _ALL_POINTS]) for group in _STATIC_GROUPS)
        self._reports, self._is_polling_all = [], True
        try:
            for objects in [_EVENTS, *statics] if self._reads_by_type else [_INTEGRITY]:
                await self._request(FunctionCode.READ, objects)
        finally:
            self._is_polling_all = False
        if not self._reports and self._iin & _REFUSALS:
            self._warn("refusal", f"refuses the integrity poll ({(self._iin & _REFUSALS).name})")
        # Events that waited in its buffer come first, and are not moves that happen now.
        polled = {r.point: place for place, r in enumerate(self._reports) if not r.is_event}
        self._reports = [r for n, r in enumerate(self._reports) if n >= polled.get(r.point, 0)]
        self._pass_on()
        self._channel.collector.polled(self._channel.link, self.number)

    async def _request(self, function: FunctionCode, objects: bytes) -> None:
        self._expected = self._sequence = (self._sequence + 1) % _SEQUENCES
        self._send(bytes([_ONLY_FRAGMENT | self._sequence, function]) + objects)
        for _ in range(MOST_FRAGMENTS):
            self._progress.clear()
            async with asyncio.timeout(self._channel.parameters.response_seconds):
                await self._progress.wait()
            if self._expected is None:
                return
        raise ConnectionError(f"station {self.number} never ends its response")

    def receive(self, frame: DataLinkFrame) -> None:
        """Take one link frame that this station has sent to us."""
        control, master = frame.header.control, self._channel.parameters.master
        if control.prm and control.function_code in _ACKNOWLEDGED:
            self._channel.write(builder.build_ack(self.number, master, True).to_bytes())
        elif control.prm and control.function_code == LinkFunctionCode.PRI_REQUEST_LINK_STATUS:
            self._channel.write(builder.build_link_status(self.number, master, True).to_bytes())
        try:
            segment = frame.user_data and TransportSegment.from_bytes(frame.user_data)
            if not segment or not (whole := self._reassembler.add(segment)):
                return
            fragment = parse_response(whole.data)
        except (ReassemblyError, ParseError, ValueError) as error:
            self._unreadable("damaged", f"sent a message that cannot be read ({error!s:.80})")
            self.integrity_due.set()
            return
        if fragment.is_unsolicited:
            # It is sent again if our confirmation was late.
            is_new, self._last_unsolicited = whole.data != self._last_unsolicited, whole.data
        elif is_new := fragment.sequence == self._expected:
            self._expected = None if fragment.is_final else (fragment.sequence + 1) % _SEQUENCES
            self._progress.set()
        else:
            return  # The late answer to an earlier request. Unconfirmed, its events come again.
        self._accept(fragment)
        if is_new:
            self._reports += read_reports(fragment, self.number)
        if not self._is_polling_all:
            self._pass_on()

    def _accept(self, fragment: ResponseFragment) -> None:
        """Confirm a fragment, and act on its indications."""
        control, iin = fragment.header.control, fragment.header.iin
        if control.con:
            first = _ONLY_FRAGMENT | _UNSOLICITED * control.uns | control.seq
            self._send(bytes([first, FunctionCode.CONFIRM]))
        # Only a write clears the restart bit. So a second restart shows in an empty unsolicited
        # response alone, and otherwise in the next integrity poll.
        announced = control.uns and not fragment.objects and iin & IIN.DEVICE_RESTART
        risen, self._iin = iin & ~self._iin, iin
        if self.is_answering and (
            announced or risen & (IIN.DEVICE_RESTART | IIN.EVENT_BUFFER_OVERFLOW)
        ):
            self._needs_enabling = True
            self.integrity_due.set()
        for bit, meaning in _TROUBLES.items():
            if iin & bit:
                self._warn(bit, f"sets {meaning}")
            else:
                self._channel.warnings.clear((self._name, bit))
        if cut := fragment.truncation:
            # An object of unknown size hides the rest. Asked for by type, no point is behind one.
            what = (
                f"group {cut.group} variation {cut.variation}" if cut.group is not None else "bytes"
            )
            self._unreadable(
                what, f"sent {what} that cannot be read: its points are polled by type"
            )
            if not (self._reads_by_type and self._is_polling_all):
                self.integrity_due.set()
            self._reads_by_type = True
        self.is_answering = True
        self._channel.on_answer(self.number)

    def _pass_on(self) -> None:
        reports, self._reports = self._reports, []
        if reports:
            self._channel.collector.take(self._channel.link, reports)

    def _send(self, request: bytes) -> None:
        for segment in self._segmenter.segment(request):
            addresses = self.number, self._channel.parameters.master
            self._channel.write(
                builder.build_unconfirmed_user_data(*addresses, True, segment.to_bytes()).to_bytes()
            )

    def _warn(self, topic: object, text: str) -> None:
        self._channel.warnings.warn((self._name, topic), f"{self._name} {text}")

    def _unreadable(self, topic: str, text: str) -> None:
        self._channel.collector.unreadable((self, topic), f"{self._name} {text}", once=True)
