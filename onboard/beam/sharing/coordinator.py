"""Gives each of our links its share of the channel, and writes the bulletin that tells the others."""

import math
from collections.abc import Collection, Sequence
from typing import Any

from onboard.beam.antennas.lobe import DB
from onboard.beam.link import BeamLink
from onboard.beam.matching import Matching
from onboard.beam.outage.policies import deviates_of
from onboard.beam.settings import BeamSettings
from onboard.beam.sharing.channels import Channels, bits_of
from onboard.beam.sharing.coupling import ABRUPT_M_S, AHEAD_S
from onboard.beam.sharing.crowd import Crowd, Verdict
from onboard.beam.sharing.share import Share, Told, Want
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
from onboard.support.snapshot import Stateful

PLAN_S, ALONE_S = 0.05, 0.25  # between plans: with a third node in sight, and without
SPARE_S = 0.02  # in a notice, for lost messages
SETTLE_S = 0.04  # for a new link to hear what beam its peer has, before its need is worth announcing
HEADROOM_DB, HELD_DB, DECAY_DB_S = 0.3, 3.0, 4.0  # an announced need follows the recent peaks, so that it seldom binds
INCUMBENT = 0.8  # a link that is on the air counts as this much shorter
EXCESS_DB, EXCESS_S = (-40.0, 10.0), 0.3
NEAREST_M = 2.0  # No two cars are nearer. Their direction could be anything, and their beams would flood the others
UNSEEN_DB = 1.5  # a noise rise that readings cannot tell from none
SEEN_S = AHEAD_S + 0.1  # after it was predicted, by when interference shows in the readings
PLEA_DB, PLEA_DB_S, PLEA_S = 15.0, 30.0, 2.0
PATIENCE_S = 0.3
BEARABLE_DB, BURST_DB = 6.0, 2.0  # what the margins of links with feedback can take: above the harmless and the told
NOTABLE_DB = 1.0
RETRY_S, MOST_DOUBLINGS = 4.0, 3  # for which a link with feedback stays quiet on the model's word alone


def _db(ratio: float) -> float:
    return DB * math.log(ratio) if ratio > 0 else -math.inf


def _ratio(db: float) -> float:
    return math.exp(min(db, 300.0) / DB)


class Coordinator(Stateful):
    STATE = ("bulletin", "due_s", "_planned_s")

    def __init__(self, name: str, settings: BeamSettings, steering: Steering) -> None:
        self._name, self._settings, self._steering = name, settings, steering
        self.channels = Channels(name, settings.channels)
        self._deviate = deviates_of(settings.outage)[0]
        # The margin covers the signal's shadowing. That of the interference is independent of it.
        self._shadow_db = (math.sqrt(2) - 1) * self._deviate * math.sqrt(settings.shadowing_db**2 + settings.gain_var)
        self._answers = settings.policy == "outage"
        self.bulletin = Bulletin(0.0 if settings.peers else math.inf, bits_of(settings.channels), announced=True)
        self.due_s = self._planned_s = -math.inf

    def attend(self, link: BeamLink, peer: Neighbour, time_s: float, served: bool, crowded: bool) -> None:
        """At each step, before the link is steered."""
        share = link.share
        if served != share.served or share.served_s == -math.inf:
            share.held_s = time_s
            share.served, share.served_s, share.told, self.due_s = served, time_s, [], -math.inf
            share.allowed_dbm, share.crowded = NOTHING_DBM, crowded
            share.waiting = share.crowded or (not served and peer.bulletin.announced)
        if share.changed:
            self.due_s = min(self.due_s, self._planned_s + PLAN_S / 3)
        if self._settings.channels and self.channels.follow(share, peer, time_s):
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
        notice_s = max([0.0, *(link.lag_s for link in links)]) + max(PLAN_S, hold_s) + hold_s + SPARE_S
        drafts = {link.peer: self._draft(link, time_s, dt, crowded) for link in links}
        active = [link for link in links if drafts[link.peer].need_dbm > NOTHING_DBM]
        verdicts: dict[int, Verdict] = {}
        if crowded and active:
            wants = {link.peer: want for link in active if (want := link.share.want)}
            crowd = Crowd(self._name, own, [drafts[link.peer] for link in active], neighbours)
            tries = {
                short_tag(link.peer): (*_tries(link.share, wants[link.peer]), _cost(link.share, time_s))
                for link in active
            }
            margin_db = sum(want.margin_db for want in wants.values()) / len(wants)
            verdicts = crowd.judge(self._settings, self._steering.budget, margin_db, tries)
        for link in links:
            share, draft, peer = link.share, drafts[link.peer], peers[link.peer]
            share.crowded = crowded
            if share.want and (verdict := verdicts.get(draft.peer)):
                self._predict(share, share.want, verdict, crowd, draft.peer, time_s, dt)
                self._apply(share, share.want, draft, verdict, time_s)
                self.channels.choose(share, peer, crowd, time_s, notice_s)
            else:
                verdict = Verdict(True, 1.0, 0.0, 0.0, 0.0, NOTHING_DBM if crowded else math.inf, 0.0)
                share.rise_db = share.answer_db = share.shade_db = share.noise_rise_db = share.seen_db = (
                    share.answered_db
                ) = 0.0
            self._bind(share, draft, peer, verdict, time_s, notice_s)
            draft.channel, draft.next_channel = share.channel, share.next_channel
        offers = [_blank(name, OFFER) for name in matching.offers if name not in drafts]
        self.bulletin = Bulletin(matching.reach_m, self.bulletin.channels, (*drafts.values(), *offers), announced=True)

    def stop(self) -> None:
        self.bulletin = Bulletin(self.bulletin.reach_m, self.bulletin.channels, announced=True)
        self.due_s = self._planned_s = -math.inf

    def _draft(self, link: BeamLink, time_s: float, dt: float, crowded: bool) -> Announcement:
        """What the link would announce if it were admitted whole."""
        share, want, settings = link.share, link.share.want, self._settings
        draft = _blank(link.peer, SPARE)
        draft.leaving, draft.channel, draft.next_channel = link.leaving, share.channel, share.next_channel
        if want is None or not share.served or (crowded and time_s < share.served_s + link.lag_s + SETTLE_S):
            share.need_dbm = -math.inf
            return draft
        if time_s >= share.retry_s:
            want.holds, share.retry_s, share.retries = False, math.inf, share.retries + 1
        if crowded and self._answers and want.range_m < NEAREST_M:
            draft.kind, share.retry_s = QUIET, math.inf
            return draft
        if want.holds:
            share.held_s = time_s
        draft.kind = FIXED if not self._answers else HOLDS if want.holds else SPARE
        need_dbm = want.power_dbm + share.shade_db * (want.holds and not want.deficit) - share.seen_db
        share.need_dbm = min(max(share.need_dbm - DECAY_DB_S * dt, need_dbm), need_dbm + HELD_DB)
        budget, lobe = self._steering.budget, want.lobe
        most_dbm = budget.most_dbm(want.peak_gain_db)
        draft.need_dbm = min(share.need_dbm + HEADROOM_DB, most_dbm + (math.inf if want.holds else 0.0))
        draft.least_dbm = budget.least_dbm
        draft.most_dbm = min(max(draft.need_dbm + settings.max_noise_rise_db, budget.least_dbm + 3), most_dbm) + 1
        draft.power_dbm = max(min(draft.need_dbm + share.answered_db, most_dbm), budget.least_dbm)
        draft.measures = want.deficit is not None
        draft.excess_db = share.excess_db if want.deficit else self._shadow_db
        draft.gain_db, draft.lever_m = lobe.gain_db, math.hypot(*want.antenna_m)
        draft.width_az, draft.width_el = (
            lobe.width_az + 2 * abs(lobe.offset_az),
            lobe.width_el + 2 * abs(lobe.offset_el),
        )
        draft.range_m = want.range_m * (INCUMBENT if share.admitted else 1.0)
        draft.side_lobes_db[:] = self._steering.side_lobes_db(want.row)
        return draft

    def _predict(
        self, share: Share, want: Want, verdict: Verdict, crowd: Crowd, peer: int, time_s: float, dt: float
    ) -> None:
        """The noise rise at the far end, and the part of it that the steering does not know of."""
        measured, loss_db = want.deficit, self._settings.car_loss_db[1]
        sigmas, least_m_s = (1.0, ABRUPT_M_S) if measured else (self._deviate, 0.0)
        shade_db = loss_db * (loss_db > 0 and crowd.may_be_shaded(peer, sigmas, least_m_s))
        if not measured:
            share.noise_rise_db = _db(1 + _ratio(self._shadow_db) * (verdict.steady + verdict.stray))
            share.rise_db = share.answer_db = share.noise_rise_db + shade_db
            share.shade_db, share.seen_db, share.answered_db = shade_db, 0.0, share.noise_rise_db
            return
        strays = _ratio(self._shadow_db) * verdict.stray
        share.recent = [each for each in share.recent if each[0] > time_s - SEEN_S]
        share.recent.append((time_s, verdict.steady, strays))
        _, steady, stray = map(min, zip(*share.recent, strict=True))
        deficit_db, sd_db = measured
        if not share.resting:
            # The model stands unless the readings show less than it predicts, or surely more.
            most = _ratio(max(deficit_db - sd_db / 2, UNSEEN_DB)) - 1
            least = _ratio(deficit_db - 2 * sd_db) - 1 - stray
            excess_db = _db(min(max(steady, least), most) / steady)
            share.excess_db += min(dt / EXCESS_S, 1.0) * (
                min(max(excess_db, EXCESS_DB[0]), EXCESS_DB[1]) - share.excess_db
            )
        excess = _ratio(share.excess_db)
        share.noise_rise_db = _db(1 + excess * verdict.steady + strays)
        if not share.resting:
            share.seen_db = max(_db(1 + excess * steady + stray), min(deficit_db - sd_db / 2, share.noise_rise_db))
        share.shade_db = max(shade_db - max(deficit_db - share.seen_db - sd_db / 2, 0.0), 0.0)
        share.rise_db = max(share.noise_rise_db - share.seen_db - NOTABLE_DB, 0.0) + share.shade_db
        # What the model foresees of steady links and of cars is too unsure to spend power on. It only warns.
        coming_db = _db(1 + excess * min(verdict.steady, 2 * steady) + strays)
        share.answer_db = max(coming_db - share.seen_db - NOTABLE_DB, 0.0)
        share.answered_db = share.seen_db + share.answer_db

    def _apply(self, share: Share, want: Want, draft: Announcement, verdict: Verdict, time_s: float) -> None:
        """Turn the draft into what the link will do."""
        if not self._answers:
            share.answer_db = share.answered_db = 0.0
            return
        cap_db = self._settings.max_noise_rise_db
        if verdict.spare:
            share.answer_db = 0.0
            draft.power_dbm = draft.need_dbm + min(share.seen_db, cap_db / 2) + max(_db(verdict.share), -200.0)
            return
        if verdict.share or share.fitted_s == math.inf:
            share.fitted_s = time_s
        # Where the poses are poor the model is gloomy. So with feedback the readings must show that a race has begun.
        racing = verdict.strain_db > cap_db / 2 and time_s > share.fitted_s + PATIENCE_S
        if want.deficit and share.retry_s == math.inf and not racing:
            verdict = verdict._replace(share=1.0)
        share.admitted = verdict.share
        cut_db = _db(verdict.share or _tries(share, want)[0] or 1.0)
        draft.need_dbm += cut_db
        if verdict.share:
            draft.power_dbm = max(min(draft.need_dbm + share.answered_db, draft.most_dbm), draft.least_dbm)
            share.answer_db += cut_db
        else:
            draft.kind = QUIET
        if verdict.share or not want.deficit:
            share.retry_s = math.inf
        elif share.retry_s == math.inf:
            share.retry_s = time_s + RETRY_S * 2 ** min(share.retries, MOST_DOUBLINGS)

    def _bind(
        self, share: Share, draft: Announcement, peer: Neighbour, verdict: Verdict, time_s: float, notice_s: float
    ) -> None:
        """A link sends no more than the others have had time to hear of, unless it would be harmless."""
        back = peer.to_us
        share.quiet = share.served and self._answers and (draft.kind == QUIET or bool(back and back.kind == QUIET))
        share.inward_db = _db(1 + verdict.inward)
        share.silenced = share.quiet and self._steering.budget.least_dbm > verdict.harmless_dbm
        if share.quiet:
            draft.power_dbm = NOTHING_DBM
        answered_db = 0.0 if verdict.spare else share.answer_db if draft.measures else share.answered_db
        told = share.told = [*share.told, Told(time_s, draft.power_dbm - answered_db, draft.gain_db, draft.width_az)]
        while len(told) > 1 and told[1].time_s <= time_s - notice_s:
            del told[0]
        heard = told[0].time_s <= time_s - notice_s and all(each.power_dbm > NOTHING_DBM for each in told)
        share.waiting = (share.crowded and not heard) or (not share.served and peer.bulletin.announced)
        if not self._answers:
            share.allowed_dbm = math.inf
        elif want := share.want:
            told_dbm = min(each.allows_dbm(want.lobe) for each in told) + answered_db if heard else NOTHING_DBM
            burst_db, bearable_db = (BURST_DB, BEARABLE_DB) if want.deficit else (0.0, 0.0)
            share.allowed_dbm = max(told_dbm + burst_db, verdict.harmless_dbm + bearable_db)
            share.gain_db = want.lobe.gain_db
            if not verdict.spare:
                share.allowed_dbm = min(share.allowed_dbm, draft.most_dbm)


def _blank(peer: str, kind: int) -> Announcement:
    link = Announcement()
    link.peer, link.kind, link.channel, link.next_channel = short_tag(peer), kind, ANY_CHANNEL, ANY_CHANNEL
    link.width_az = link.width_el = math.pi
    link.power_dbm = link.need_dbm = link.least_dbm = link.most_dbm = NOTHING_DBM
    return link


def _tries(share: Share, want: Want) -> tuple[float, float]:
    """A link that does not fit first gives up half its margin, where that is worth having."""
    spare_db = (want.margin_db + share.shade_db) / 2
    lesser = _ratio(-spare_db) if spare_db > 2 * HEADROOM_DB and not want.deficit else 0.0
    return lesser, 1.0 if share.admitted == 1 else lesser * (share.admitted > 0)


def _cost(share: Share, time_s: float) -> float:
    """A search that is given too little asks more and more of the others, and then lets them be for a while."""
    return (
        _ratio(min(PLEA_DB_S * ((time_s - share.held_s) % PLEA_S), PLEA_DB))
        if share.want and share.want.deficit
        else 1.0
    )


def describe(share: Share) -> dict[str, Any]:
    return {
        "channel": None if share.channel == ANY_CHANNEL else share.channel,
        "noise_rise_db": share.noise_rise_db,
        "gives_way": share.quiet or (share.crowded and 0 < share.admitted < 1),
    }
