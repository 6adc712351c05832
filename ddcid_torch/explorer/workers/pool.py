"""The orders that are out on one executor, and the replicas that live in its processes."""

import math
import pickle
import uuid
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field

from ddcid_torch.explorer.workers.changes import Cursor
from ddcid_torch.explorer.workers.messages import (
    CannotLoad,
    NeedsEverything,
    Order,
    Reply,
    Report,
    packed,
)
from ddcid_torch.explorer.workers.replica import work_shift
from ddcid_torch.landscape.points import CriticalPoint

# One order to work on and one waiting, so that no worker idles while the main process ticks.
_ORDERS_EACH = 2
# A replica is absent once the executor has passed it over for this many rounds of orders.
_ABSENT_ROUNDS = 8


class PoolBroken(Exception):
    """The executor has lost an order, and so perhaps a replica."""


@dataclass(eq=False)
class Peer:
    """What the main process knows of one replica."""

    report: Report
    order: int
    """How many orders its pool had had before the last that it carried out."""
    firsts: list[CriticalPoint | None] = field(default_factory=list)
    """The listed point for each that it was first to list; `None` if there was no room."""
    absent: bool = False


@dataclass(eq=False)
class _Pending:
    number: int
    attempts: float
    future: Future[bytes]
    reply: Reply | None = None


class Pool:
    """No executor tells its width, so unless it is `single`, orders grow with the replicas."""

    def __init__(self, executor: Executor, single: bool) -> None:
        self.executor, self._single = executor, single
        self.name = uuid.uuid4().hex
        self.requests = int(single)
        """How many processes are known to need everything, and have not yet been sent it."""
        self._issued = 0
        self._peers: dict[int, Peer] = {}
        self._pending: list[_Pending] = []

    @property
    def peers(self) -> list[Peer]:
        return [peer for peer in self._peers.values() if not peer.absent]

    @property
    def futures(self) -> list[Future[bytes]]:
        return [pending.future for pending in self._pending]

    @property
    def depth(self) -> int:
        """How many orders to keep out."""
        # A process that the executor starts for one call only is no sign of its width.
        lasting = 0 if self._single else sum(peer.report.shift > 0 for peer in self.peers)
        return _ORDERS_EACH * (1 + lasting)

    @property
    def cursor(self) -> Cursor:
        """How much of the main landscape all its replicas have."""
        return min((peer.report.cursor for peer in self.peers), default=Cursor())

    @property
    def reserved(self) -> int:
        """Attempts that are running, or that a limited order allows."""
        allowed = sum(int(p.attempts) for p in self._pending if p.attempts < math.inf)
        return allowed + sum(peer.report.running for peer in self.peers)

    @property
    def busy(self) -> bool:
        return any(p.attempts for p in self._pending) or any(p.report.busy for p in self.peers)

    def submit(self, order: Order) -> None:
        try:
            future = self.executor.submit(work_shift, packed(order))
        except Exception as error:
            raise PoolBroken(type(error).__name__) from error
        self._pending.append(_Pending(self._issued, order.attempts, future))
        self._issued += 1

    def replies(self) -> Iterator[tuple[Reply, Peer | None]]:
        """Those that have come, with each replica's reports in the order that it made them."""
        broken = None
        for pending in self._pending:
            if pending.reply is None and pending.future.done():
                if pending.future.cancelled():
                    broken = "its call was cancelled"
                elif (error := pending.future.exception()) is not None:
                    broken = type(error).__name__
                else:
                    pending.reply = pickle.loads(pending.future.result())
        while (due := next(filter(self._is_due, self._pending), None)) is not None:
            self._pending.remove(due)
            assert due.reply is not None
            self.requests += isinstance(due.reply, NeedsEverything | CannotLoad)
            yield due.reply, self._heard(due.reply, due.number)
        if self._pending and all(pending.reply for pending in self._pending):
            broken = "a report went missing"
        if broken is not None:
            raise PoolBroken(broken)

    def newly_absent(self) -> list[Peer]:
        """Replicas whose process has gone in silence. One that is only slow holds an old order."""
        oldest = min((pending.number for pending in self._pending), default=self._issued)
        absent = [p for p in self.peers if oldest - p.order > _ABSENT_ROUNDS * self.depth]
        for peer in absent:
            peer.absent = True
        return absent

    def _is_due(self, pending: _Pending) -> bool:
        if not isinstance(report := pending.reply, Report):
            return report is not None
        peer = self._peers.get(report.replica)
        return report.shift == (0 if peer is None else peer.report.shift + 1)

    def _heard(self, reply: Reply, number: int) -> Peer | None:
        if not isinstance(reply, Report):
            return None
        peer = self._peers.setdefault(reply.replica, Peer(reply, number))
        peer.report, peer.order, peer.absent = reply, number, False
        return peer
