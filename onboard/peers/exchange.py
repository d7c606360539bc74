"""Our messages out, the peers' messages in, and the table of who is near."""

import math
from collections.abc import Collection, Mapping, Sequence

import msgspec

from onboard.core.bulletin import Bulletin, short_tag
from onboard.core.neighbour import MAX_LINKS, Neighbour, Promise, Report
from onboard.core.pose import Pose, ground_distance_m
from onboard.core.prediction import predict
from onboard.geometry.vector import add, norm, scale, sub
from onboard.peers import wire
from onboard.peers.announcements import Announcer, Board
from onboard.peers.keys import Signer, parse_keys
from onboard.peers.reasons import Refusal
from onboard.peers.settings import PeerSettings
from onboard.support.jit import Array, kernel
from onboard.support.journal import Journal
from onboard.support.snapshot import Stateful, storable

OLDEST_S, EARLIEST_S = 2.0, 1.0  # a message's age by our clock; the two clocks differ by the receivers' lags
FORGET_S = 6.0  # longer than a message stays fresh, so that a forgotten peer cannot be replayed
RIVAL_S = 0.3  # no node restarts this quickly
ECHO_S = 0.25  # by which one transport may trail another
LEAP_M, LEAP_SIGMAS, LEAP_M_S = 25.0, 10.0, 100.0


@storable
class Peer(msgspec.Struct, gc=False):
    session: int
    sent_s: float
    pose: Pose
    promise: Promise | None
    distance_m: float
    report: Report | None
    lag_s: float
    board: Board


@kernel
def _place(own_data: Array, old_data: Array, new_data: Array) -> float:
    """The peer's distance; NaN if it is where it cannot have got to, and does not own up to a reset."""
    old, new = Pose(old_data), Pose(new_data)
    dt, C = new.time_s - old.time_s, old.covariance
    leap_m = norm(sub(new.position, add(old.position, scale(old.velocity, dt))))
    sd_m = math.sqrt(C[0, 0] + C[1, 1] + C[2, 2])
    leapt = new.resets == old.resets and leap_m > LEAP_M + LEAP_SIGMAS * sd_m + LEAP_M_S * abs(dt)
    return math.nan if leapt else ground_distance_m(own_data, new_data)


class Exchange(Stateful):
    STATE = ("_session", "_peers", "_since_s", "_old_heard_s", "_announcer")

    def __init__(
        self,
        name: str,
        settings: PeerSettings,
        keys: str | None,
        session: int,
        journal: Journal,
        favourites: Collection[str] = (),
        speaks_2: bool = False,
    ) -> None:
        """`favourites` never lose their place in the table to a nearer peer."""
        self._speaks_2, self._old_heard_s = speaks_2, -math.inf  # when a peer that speaks only version 1 was heard
        self._name, self._encoder = name, wire.Encoder(name)
        self._tag, self._announcer = short_tag(name), Announcer()
        self._settings, self._session, self._journal, self._favourites = settings, session, journal, favourites
        self._signer = Signer(None if keys is None else parse_keys(keys))
        self._peers: dict[str, Peer] = {}
        self._since_s = math.inf  # when we first knew the time: an earlier run may have heard what was sent before

    def use_keys(self, keys: str, source: str) -> None:
        """Raises UsageError, and keeps the old keys, if these are bad."""
        self._signer = Signer(parse_keys(keys, source))

    def encode(
        self,
        now_s: float,
        pose: Pose,
        promises: Sequence[Promise],
        reports: Mapping[str, Report] | None = None,
        bulletin: Bulletin | None = None,
    ) -> bytes:
        signer = self._signer
        sent = (reports or {}) if self._speaks_2 and abs(now_s - self._old_heard_s) > OLDEST_S else None
        slots = [*map(wire.write_promise, promises)]
        if bulletin:
            kept: list[bytes] = []
            if len(slots) + len(bulletin.links) > MAX_LINKS:
                kept = [slot for slot, promise in zip(slots, promises, strict=True) if self._announces(promise.peer)]
                kept *= len(slots) - len(kept) <= MAX_LINKS // 2  # With less room a promise's turn would come too late.
                slots = [slot for slot in slots if slot not in kept]
            slots = self._announcer.slots(bulletin, slots, kept)
        return signer.sign(self._encoder.encode(signer.key_id, self._session, now_s, pose, slots, sent))

    def admits(self, data: bytes) -> bool:
        """Whether this is a message from a holder of the key. If not, it is counted."""
        if not (len(data) >= wire.SHORTEST and data.startswith(wire.MAGIC)):
            self._journal.count(Refusal.MALFORMED)
        elif data[2] not in wire.VERSIONS:
            self._journal.tell(Refusal.VERSION, "A peer speaks another version of the wire format. Upgrade this node.")
        elif len(data) > wire.LONGEST:
            self._journal.count(Refusal.MALFORMED)
        elif not self._signer.is_genuine(data[wire.KEY_ID], data):
            self._journal.tell(Refusal.FORGED, "Messages arrive that our keys did not sign. Check link.key_file.")
        else:
            return True
        return False

    def receive(self, now_s: float, own: Pose | None, data: bytes) -> None:
        if not self.admits(data):
            return
        if now_s < self._since_s:
            self._since_s = now_s
        if (message := wire.decode(data, self._name)) is None:
            self._journal.count(Refusal.MALFORMED)
        elif message.name == self._name and message.session == self._session:
            pass  # our own, back from a broker or a broadcast
        elif not -EARLIEST_S < now_s - message.sent_s < OLDEST_S:
            text = f"{message.name}'s messages are {now_s - message.sent_s:+.1f} s old by our time, and are not used."
            self._journal.tell(Refusal.STALE, f"{text} Check the link's delay, and both receivers' time and date.")
        elif refusal := self._enter(message, own, now_s):
            self._journal.count(refusal)

    def neighbours(self, time_s: float) -> list[Neighbour]:
        """Every peer, predicted to this time."""
        if time_s < self._since_s:
            self._since_s = time_s
        # While we send version 1 the peers hear no report of ours, so theirs must not count either.
        neighbours, reporting = [], self._speaks_2 and abs(time_s - self._old_heard_s) > OLDEST_S
        for name, peer in self._peers.items():
            if -2 * EARLIEST_S < (age_s := time_s - peer.sent_s) < FORGET_S:
                report, pose, board = peer.report if reporting else None, predict(peer.pose, time_s), peer.board
                neighbours.append(
                    Neighbour(name, pose, age_s, peer.promise, report, peer.lag_s, board.bulletin, board.to_us)
                )
        if len(neighbours) < len(self._peers):
            self._peers = {peer.name: self._peers[peer.name] for peer in neighbours}
        return neighbours

    def _announces(self, name: str) -> bool:
        return name in self._peers and self._peers[name].board.bulletin.announced

    def _enter(self, message: wire.Message, own: Pose | None, now_s: float) -> Refusal | None:
        name, pose, known = message.name, message.pose, self._peers.get(message.name)
        if message.sent_s < self._since_s or (known and message.sent_s <= known.sent_s):
            return Refusal.DUPLICATE if known and 0 <= known.sent_s - message.sent_s < ECHO_S else Refusal.REPLAYED
        if name == self._name or (
            known and known.session != message.session and message.sent_s < known.sent_s + RIVAL_S
        ):
            self._journal.tell(Refusal.NAME_TAKEN, f"Two nodes are named {name}. Give each its own node.name.")
            return None
        if pose is None:
            return Refusal.IMPOSSIBLE
        before = known.pose if known and known.session == message.session else pose
        if math.isnan(distance_m := _place((own or pose).data, before.data, pose.data)):
            return Refusal.IMPOSSIBLE
        if not own:
            distance_m = self._settings.range_m
        elif distance_m > self._settings.range_m:
            return Refusal.FAR
        distance_m *= name not in self._favourites
        if not known and len(self._peers) >= self._settings.max_peers:
            furthest = max(self._peers, key=lambda other: self._peers[other].distance_m)
            if self._peers[furthest].distance_m <= distance_m:
                return Refusal.TABLE_FULL
            del self._peers[furthest]
        same = known if known and known.session == message.session else None
        board = same.board if same else Board()
        board.read(message, self._tag)
        promise = message.promise or (same.promise if same and board.to_us else None)
        lag_s = now_s - message.sent_s
        self._peers[name] = Peer(
            message.session, message.sent_s, pose, promise, distance_m, message.report, lag_s, board
        )
        if not message.speaks_2 and (not self._favourites or name in self._favourites):
            self._old_heard_s = now_s
        return None
