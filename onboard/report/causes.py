"""Why a link was down at one moment, in plain words."""

import math
from collections.abc import Sequence

from onboard.beam.command import Limit, LinkState
from onboard.report.tables import NOTHING_DB
from onboard.report.troubles import Cause
from onboard.scoring.geodesy import Track
from onboard.scoring.link import LinkSamples
from onboard.scoring.radio import HALF_POWER_DB
from onboard.scoring.reading import LIMITS, STATES
from onboard.support.figures import signed

BLAMED_SHARE = 0.5  # of the planned SNR's shortfall: the pointing is blamed from here
OVERCONFIDENT_SIGMAS = 4.5
LIMIT_WORDS = {
    Limit.HEADING: "did not know its heading",
    Limit.COVERAGE: "had no beam in its codebook to cover the peer",
    Limit.EIRP: "was held back by the EIRP limit",
    Limit.POWER: "was at its amplifier's most",
    Limit.DIRECTION: "was so unsure of its peer's direction that more power would have bought little",
    Limit.SEARCHING: "was waiting for the two radios to find each other",
    Limit.BLOCKED: "could not make up for an obstacle with more power",
    Limit.PEER: "was missed by its peer's beam, which poses alone steer",
    Limit.FEEDBACK: "had no readings from its radio, so steered by poses alone",
    Limit.INTERFERENCE: "gave way to shorter links on its channel, whose interference left it too little",
    Limit.UNSERVED: "was not served by its peer, so stayed quiet",
}


def claimed_cause(names: tuple[str, str], commands: Sequence[Track], at: int) -> Cause:
    """From the commands alone, for a moment at which some end was not tracking."""
    untracked = next(end for end, track in enumerate(commands) if track["tracking"][at] != 1)
    name, peer = names[untracked], names[1 - untracked]
    detail = f"{name} was coasting, with no fresh message from {peer}."
    if commands[untracked]["state"][at] == STATES.index(LinkState.STARTING):
        no_heading = commands[untracked]["limit"][at] == LIMITS.index(Limit.HEADING)
        detail = f"{name} was starting{', as it did not know its heading' if no_heading else ' the link anew'}."
    return _known(names, commands, at) or _lock(names, commands, at) or Cause("a beam was not tracking", detail)


def radio_cause(names: tuple[str, str], commands: Sequence[Track], at: int, sender: int, snr_db: float) -> Cause:
    """For a moment at which the radio gave too little SNR. The geometry cannot explain that, but the commands may."""
    if cause := _known(names, commands, at) or _lock(names, commands, at) or _limit(names, commands, at, sender):
        return cause
    heard = "nothing of" if snr_db <= NOTHING_DB else f"{signed(snr_db, 1)} dB from"
    detail = f"{names[1 - sender]} had {heard} {names[sender]}"
    if sender < len(commands):
        detail += f", which predicted {signed(commands[sender]['snr_db'][at], 1)} dB"
    return Cause("the signal fell with no warning", f"{detail}. No command warned of it.")


def measured_cause(names: tuple[str, str], samples: LinkSamples, at: int) -> Cause:
    commands = samples.commands
    if cause := _known(names, commands, at):
        return cause
    misses = [
        (HALF_POWER_DB * (miss[end, at] / commands[end][f"width_{short}_deg"][at]) ** 2, end, axis, miss[end, at])
        for end in (0, 1)
        for short, axis, miss in (("az", "azimuth", samples.miss_az_deg), ("el", "elevation", samples.miss_el_deg))
    ]
    sender = int(samples.snr_db[:, at].argmin())
    planned = commands[sender]
    lost_db = planned["snr_db"][at] - samples.snr_db[sender, at]
    if cause := _limit(names, commands, at, sender):
        return Cause(cause.kind, f"{cause.detail} The range was {samples.range_m[at]:.0f} m.")
    if sum(miss[0] for miss in misses) < BLAMED_SHARE * lost_db or max(misses)[0] < 1:
        detail = (
            f"{names[sender]} sent {planned['power_dbm'][at]:.1f} dBm for a range of {planned['range_m'][at]:.0f} m"
        )
        return Cause("the power was too low", f"{detail}; the true range was {samples.range_m[at]:.0f} m.")
    _, end, axis, miss_deg = max(misses)
    width_deg = commands[end][f"width_{axis[:2]}_deg"][at]
    detail = f"{names[end]} pointed {abs(miss_deg):.1f}° off in {axis} with a beam {width_deg:.1f}° wide."
    sigmas = abs(miss_deg) / max(commands[end][f"sd_{axis}_deg"][at], 1e-3)
    if sigmas > OVERCONFIDENT_SIGMAS:
        detail += f" That is {sigmas:.0f} times its stated sigma, so a pose was surer than it should have been."
    return Cause("a beam missed its peer", detail)


def _limit(names: tuple[str, str], commands: Sequence[Track], at: int, sender: int) -> Cause | None:
    for end in (sender, 1 - sender):
        if end < len(commands) and commands[end]["limit"][at] > 0:
            limit = LIMITS[int(commands[end]["limit"][at])]
            detail = f"{names[end]} {LIMIT_WORDS.get(limit, f'met its {limit} limit')}, and said so."
            return Cause("a radio could not promise the target", detail)
    return None


def _lock(names: tuple[str, str], commands: Sequence[Track], at: int) -> Cause | None:
    for end, track in enumerate(commands):
        if track["state"][at] == STATES.index(LinkState.BLOCKED):
            return Cause("the path was blocked", f"{names[end]} found the path to {names[1 - end]} blocked.")
    for end, track in enumerate(commands):
        if track["state"][at] == STATES.index(LinkState.SEARCHING):
            return Cause("a radio was searching", f"{names[end]} was searching for {names[1 - end]}.")
    return None


def _known(names: tuple[str, str], commands: Sequence[Track], at: int) -> Cause | None:
    """What explains an outage whatever else was going on: an end was quiet on purpose, or had no beam."""
    for end, track in enumerate(commands):
        name, peer = names[end], names[1 - end]
        if track["limit"][at] == LIMITS.index(Limit.UNSERVED):
            return Cause("an end was not served", f"{peer} kept no link to {name}, which stayed quiet and said so.")
        if track["limit"][at] == LIMITS.index(Limit.INTERFERENCE):
            return Cause(
                "it gave way to interference", f"{name} gave way to shorter links on its channel, and said so."
            )
    silent = [end for end, track in enumerate(commands) if math.isnan(track["power_dbm"][at])]
    if not silent:
        return None
    who = " and ".join(names[end] for end in silent)
    return Cause("a radio had no beam", f"No beam from {who}: a pose was lost, or the peer's messages had stopped.")
