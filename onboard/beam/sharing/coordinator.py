"""Gives each of our links its share of the channel, and writes the bulletin that tells the others."""

import math
from collections.abc import Collection, Sequence

from onboard.beam.link import BeamLink
from onboard.beam.matching import INCUMBENT, Matching
from onboard.beam.outage.policies import deviates_of
from onboard.beam.settings import BeamSettings
from onboard.beam.sharing.channels import Channels, bits_of
from onboard.beam.sharing.coupling import ABRUPT_M_S
from onboard.beam.sharing.crowd import Crowd, Verdict
from onboard.beam.sharing.notice import tell, told_dbm
from onboard.beam.sharing.rise import Rise, shade_margin_db
from onboard.beam.sharing.share import Share
from onboard.beam.sharing.want import Want, db_of
from onboard.beam.steering import Steering
from onboard.core.bulletin import (
    ANY_CHANNEL,
    FIXED,
    HOLDS,
    NOTHING_DBM,
    OFFER,
    QUIET,
    SPARE,
    Announcement,
    Bulletin,
    short_tag,
)
from onboard.core.neighbour import Neighbour
from onboard.core.pose import Pose
from onboard.support.bounds import clamp
from onboard.support.snapshot import Stateful

PLAN_S, ALONE_S = 0.05, 0.5  # between plans: with a third node in sight, and without
LOST_S = 0.02  # in a notice, for lost messages
SETTLE_S = 0.04  # for a new link to hear what beam its peer has, before its need is worth announcing
HEADROOM_DB, HELD_DB, DECAY_DB_S = 0.3, 3.0, 4.0  # an announced need follows the recent peaks, so that it seldom binds
BURST_DB = 2.0  # that a link with feedback may send unannounced, as the margins of such links can take it
RACING = 0.5  # of beam.max_noise_rise_db: a link that has had to rise this far shows a race
LIKELY = 0.2  # the chance of a car in the way that a link with feedback warns of
NEAREST_M = 2.0  # No two cars are nearer. The direction could be anything, and a search would flood the others.


class Coordinator(Stateful):
    STATE = ("bulletin", "due_s", "_planned_s")

    def __init__(self, name: str, settings: BeamSettings, steering: Steering) -> None:
        self._name, self._settings, self._steering = name, settings, steering
        self._channels, deviate = Channels(name, settings.channels), deviates_of(settings.outage)[0]
        # The margin covers the signal's shadowing. That of the interference is independent of it.
        self._allowance_db = (2**0.5 - 1) * deviate * math.sqrt(settings.shadowing_db**2 + settings.gain_var)
        self._yields = settings.policy == "outage"
        self.bulletin = Bulletin(0.0 if settings.peers else math.inf, bits_of(settings.channels), announced=True)
        self.due_s = self._planned_s = -math.inf

    def attend(self, share: Share, peer: Neighbour, time_s: float, served: bool, crowded: bool) -> None:
        """At each step, before the link is steered."""
        if served != share.served or share.served_s == -math.inf:
            share.served, share.served_s, share.told, self.due_s = served, time_s, [], -math.inf
            share.allowed_dbm, share.crowded = NOTHING_DBM if self._yields else math.inf, crowded
            share.waiting = crowded
        if share.changed or crowded != share.crowded:
            self.due_s = min(self.due_s, self._planned_s + PLAN_S / 3)
        if self._settings.channels and self._channels.follow(share, peer, time_s):
            self.due_s = -math.inf

    def plan(
        self,
        time_s: float,
        hold_s: float,
        own: Pose,
        links: Collection[BeamLink],
        neighbours: Sequence[Neighbour],
        matching: Matching,
    ) -> None:
        """After the links have been steered, when `due_s` has come."""
        crowded, peers = len(neighbours) > 1, {peer.name: peer for peer in neighbours}
        dt, self._planned_s = min(time_s - self._planned_s, 1.0), time_s
        self.due_s = time_s + (PLAN_S if crowded else ALONE_S) - hold_s / 2
        notice_s = max([0.0, *(link.lag_s for link in links)]) + max(PLAN_S, hold_s) + hold_s + LOST_S
        drafts = {link.peer: self._draft(link, time_s, dt, crowded) for link in links}
        wants = {link.peer: want for link in links if (want := link.share.want) and drafts[link.peer].range_m}
        crowd = None
        if crowded and wants:
            crowd = Crowd(self._name, own, [drafts[peer] for peer in wants], neighbours)
            pleas = {
                short_tag(link.peer): link.share.standing.plea(wants[link.peer], link.share.rise.shade_db)
                for link in links
                if link.peer in wants
            }
            margin_db = sum(want.margin_db for want in wants.values()) / len(wants)
            crowd.judge(self._settings, self._steering.budget, margin_db, pleas)
        for link in links:
            share, draft, peer = link.share, drafts[link.peer], peers[link.peer]
            share.crowded, verdict = crowded, crowd and crowd.verdicts.get(draft.peer)
            if crowd and verdict:
                self._weigh(share, wants[link.peer], crowd, draft.peer, time_s, dt)
                self._admit(share, wants[link.peer], draft, verdict, time_s, dt)
                self._channels.choose(share, peer, crowd, time_s, notice_s)
            else:
                share.rise, share.more_db, verdict = Rise(), 0.0, None
            self._bind(share, draft, peer, verdict, time_s, notice_s)
            draft.channel, draft.next_channel = share.channel, share.next_channel
        offers = [_blank(name, OFFER) for name in matching.offers if name not in drafts]
        self.bulletin = Bulletin(matching.reach_m, self.bulletin.channels, (*drafts.values(), *offers), announced=True)

    def stop(self) -> None:
        self.bulletin = Bulletin(self.bulletin.reach_m, self.bulletin.channels, announced=True)
        self.due_s = self._planned_s = -math.inf

    def _draft(self, link: BeamLink, time_s: float, dt: float, crowded: bool) -> Announcement:
        """What the link would announce if it were admitted whole. It is blank if the link is not to send."""
        share, want, rise, budget = link.share, link.share.want, link.share.rise, self._steering.budget
        draft = _blank(link.peer, SPARE)
        draft.leaving, draft.channel, draft.next_channel = link.leaving, share.channel, share.next_channel
        if want is None or not share.served or (crowded and time_s < share.served_s + link.lag_s + SETTLE_S):
            share.need_dbm = -math.inf
            return draft
        if crowded and self._yields and self._settings.interference and want.range_m < NEAREST_M:
            draft.kind = QUIET
            return draft
        draft.kind, draft.measures = FIXED if not self._yields else HOLDS if want.holds else SPARE, want.measures
        need_dbm = want.power_dbm + (-rise.seen_db if want.measures else rise.shade_db * (draft.kind == HOLDS))
        share.need_dbm = clamp(share.need_dbm - DECAY_DB_S * dt, need_dbm, need_dbm + HELD_DB)
        draft.power_dbm = max(want.power_dbm + share.more_db + HEADROOM_DB, budget.least_dbm)
        draft.need_dbm, draft.least_dbm, draft.excess_db = (
            share.need_dbm + HEADROOM_DB,
            budget.least_dbm,
            rise.excess_db,
        )
        most_dbm = max(draft.need_dbm + self._settings.max_noise_rise_db, budget.least_dbm + HELD_DB)
        draft.most_dbm = min(most_dbm, budget.most_dbm(want.peak_gain_db) + share.need_dbm - need_dbm + HEADROOM_DB)
        draft.gain_db, width_az, width_el, offset_az, offset_el = want.lobe
        draft.width_az, draft.width_el = width_az + 2 * abs(offset_az), width_el + 2 * abs(offset_el)
        draft.range_m = want.range_m * (INCUMBENT if share.standing.admitted else 1.0)
        draft.lever_m, draft.side_lobes_db[:] = math.hypot(*want.antenna_m), self._steering.side_lobes_db(want.row)
        return draft

    def _weigh(self, share: Share, want: Want, crowd: Crowd, peer: int, time_s: float, dt: float) -> None:
        """With feedback only a car that is likely to cross counts, and only if it is too quick for the readings."""
        verdict, settings = crowd.verdicts[peer], self._settings
        if want.measures:
            shade_db = settings.car_loss_db[1] * (crowd.shade_chance(peer, ABRUPT_M_S) > LIKELY)
            share.rise.measure(want, verdict, shade_db, self._allowance_db, time_s, 0.0 if share.resting else dt)
        else:
            shade_db = shade_margin_db(settings, crowd.shade_chance(peer, 0.0), want.margin_db)
            share.rise.predict(verdict, shade_db, self._allowance_db)

    def _admit(self, share: Share, want: Want, draft: Announcement, verdict: Verdict, time_s: float, dt: float) -> None:
        """Turn the draft into what the link will do."""
        rise, most_db, share.more_db = share.rise, self._settings.max_noise_rise_db, 0.0
        if not self._yields:
            return
        admitted = share.standing.decide(want, verdict, share.resting, verdict.strain_db > RACING * most_db, time_s, dt)
        if verdict.spare:  # It does not answer the model, and the readings only so far.
            draft.power_dbm = max(draft.need_dbm + min(rise.seen_db, most_db / 2) + db_of(admitted), draft.least_dbm)
        else:
            cut_db = db_of(admitted or share.standing.plea(want, rise.shade_db).lesser or 1.0)
            draft.need_dbm, share.more_db = draft.need_dbm + cut_db, rise.answer_db + cut_db
            raised_db = rise.seen_db + rise.answer_db if want.measures else rise.far_db
            draft.power_dbm = clamp(draft.need_dbm + raised_db, draft.least_dbm, draft.most_dbm)
        if not admitted:
            draft.kind = QUIET

    def _bind(
        self,
        share: Share,
        draft: Announcement,
        peer: Neighbour,
        verdict: Verdict | None,
        time_s: float,
        notice_s: float,
    ) -> None:
        """A link sends no more than the others have had time to hear of, unless it would do them no harm."""
        want, back, rise = share.want, peer.to_us, share.rise
        share.quiet = share.served and self._yields and QUIET in (draft.kind, back and back.kind)
        share.silenced = share.quiet and verdict is not None and draft.least_dbm > verdict.bearable_dbm
        if share.quiet:
            draft.power_dbm = NOTHING_DBM
        answer_db = 0.0 if not verdict or verdict.spare else rise.answer_db if draft.measures else rise.far_db
        heard = tell(share.told, draft, answer_db, time_s, notice_s)
        share.waiting = share.crowded and not heard and (share.served or peer.bulletin.announced)
        if want and self._yields:
            allowed_dbm = told_dbm(share.told, want.lobe) + answer_db + BURST_DB * want.measures if heard else -math.inf
            if verdict:
                allowed_dbm = max(allowed_dbm, verdict.bearable_dbm if want.measures else verdict.harmless_dbm)
                allowed_dbm = allowed_dbm if verdict.spare else min(allowed_dbm, draft.most_dbm)
            share.allowed_dbm, share.gain_db = max(allowed_dbm, NOTHING_DBM), want.lobe.gain_db


def _blank(peer: str, kind: int) -> Announcement:
    link = Announcement()
    link.peer, link.kind, link.channel, link.next_channel = short_tag(peer), kind, ANY_CHANNEL, ANY_CHANNEL
    link.width_az = link.width_el = math.pi
    link.power_dbm = link.need_dbm = link.least_dbm = link.most_dbm = NOTHING_DBM
    return link
