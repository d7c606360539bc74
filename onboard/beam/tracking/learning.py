"""What a sound link teaches slowly: the misalignment, the gain error, and the range by the level."""

import math

from onboard.beam.antennas.lobe import DB
from onboard.beam.tracking.link import Loop
from onboard.beam.tracking.lock import SOUND_S
from onboard.beam.tracking.radio import Radio
from onboard.beam.tracking.track import mount_var
from onboard.beam.tracking.updates import fuse_range
from onboard.core.pose import HEADING_KNOWN, Pose

LEARN_S = 0.25
NEAREST_M = 3.0  # closer in, neither the antennas' places nor the path loss are known well enough to learn from
SHADOW_M = 25.0  # of driving, over which shadowing stays alike: 3GPP TR 37.885 on a highway
# A high process noise makes both beams jitter, and that passes for motion. Above this factor it fades unless renewed.
USUAL_SCALE, SCALE_MEMORY_S = 10.0, 3.0
LEVEL_MEMORY_S, RANGE_MEMORY_S = 10.0, 30.0


def learn(radio: Radio, loop: Loop, own: Pose, peer: Pose, disturbed: bool) -> None:
    """While the link is `disturbed` by interference, its level says nothing of the path."""
    lock, track, known = loop.lock, loop.track, radio.alignment
    dt, loop.learned_s = min(track.time_s - loop.learned_s, 2 * LEARN_S), track.time_s
    if track.sighting.range_m < NEAREST_M:
        radio.take_up_panel(loop)
    for axis, scale in enumerate(track.noise_scale.tolist()):
        if scale > USUAL_SCALE:
            track.noise_scale[axis] *= (USUAL_SCALE / scale) ** (dt / SCALE_MEMORY_S)
    if not lock.locked or lock.faded or track.time_s < lock.sound_s + SOUND_S:
        return
    if faced := bool(loop.report and loop.report.locked):  # Otherwise it may be on a reflection.
        (x, y, z), by_poses_m = track.offset_m, track.by_poses_m
        lock.poses_error_m = x - by_poses_m[0], y - by_poses_m[1], z - by_poses_m[2]
    range_m, shadow_var = track.sighting.range_m, radio.settings.shadowing_db**2 + 1
    if range_m > NEAREST_M and own.flags & peer.flags & HEADING_KNOWN:
        known.learn_mount(loop.plan.panel, track.mount, mount_var(track), replace=lock.losses > 0)
    if disturbed or not faced:
        return
    above_db, by_range = loop.channel.gain_db - radio.modelled_db(range_m), radio.range_var_db(loop)
    # A strong level shows that the peer is near. A weak one may have other causes.
    unexplained_var = max(known.gain_var + shadow_var, above_db**2 / 4 if above_db < 0 else 0.0)
    per_log_db = DB * radio.budget.exponent(range_m)
    said_m = max(range_m, 1.0) * math.exp(min(max(-above_db / per_log_db, -1.0), 0.5))
    fuse_range(track, said_m, unexplained_var * (said_m / per_log_db) ** 2 * 2 * LEVEL_MEMORY_S / dt)
    if range_m > NEAREST_M:
        moved_m = max(math.hypot(*own.velocity), math.hypot(*peer.velocity), 0.05) * dt
        variance = shadow_var * max(2 * SHADOW_M / moved_m, 1.0) + by_range * 2 * RANGE_MEMORY_S / dt
        known.learn_gain(known.gain_db + above_db + loop.remote.asymmetry_db, variance)
