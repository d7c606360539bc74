"""All that the compiled code knows of the cars, their beams and the paths between them, as tables."""

from typing import NamedTuple

from onboard.support.jit import Array

# The numbers of the model.
NEAR_M, HOLE_S, WALL_M, WALL_DB, CAR_DB, OBSTACLE_EDGE_S, SIDE_LOBES, KNOTS_PER_M = range(8)
# A car. Each pair FROM and TO bounds its rows in another table. A car that has no listed beams can form any.
MOTION_FROM, MOTION_TO, PANELS_FROM, PANELS_TO, BEAMS_FROM, BEAMS_TO = range(6)
NOISE_MW, AT_1_M_DB, DECADE_DB, PER_M_DB, LEAST_WIDTH, GAIN_SR, HAS_BODY = range(6, 13)
# A row of a car's motion: the time, the Earth-fixed place, earth_from_body by rows, and the way driven so far.
TIME, PLACE, AXES, DRIVEN_M, MOTION_SIZE = 0, 1, 4, 13, 14
# A panel: when it came to sit so, its car, its place on the car, and body_from_panel by rows.
SINCE_S, CAR, PANEL_PLACE, PANEL_AXES = 0, 1, 2, 5
# A beam. Its PANEL counts within its car. COLUMNS is 0 unless it is an array's, and AZIMUTH is then where that faces.
PANEL, AZIMUTH, ELEVATION, WIDTH_AZ, WIDTH_EL, PEAK, FLOOR, COLUMNS, ROWS, STEER_LEFT, STEER_UP = range(11)
CUT_FROM, CUT_TO, BEAM_SIZE = 11, 12, 13
# A sample of a measured cut in azimuth, and the level from there to the next sample if that is too far to interpolate.
CUT_AZIMUTH, CUT_DB, LOBES_DB = range(3)
# A path, by receiver and sender. The wall is on the receiver's left if WALL_SIDE is 1, and on its right if -1.
FADING_FROM, FADING_TO, FADING_START_S, SHADOW_FROM, OBSTACLES_FROM, OBSTACLES_TO, GAIN_DB, WALL_SIDE = range(8)
FADING_STEP_S = 0.005
# An obstacle.
FROM_S, TO_S, DEPTH_DB = range(3)
# A command in force, by sender and peer. It follows its beam in one row.
POWER_MW, POWER_DBM, CHANNEL, CAUSE, PANEL_NUMBER, COMMAND_SIZE = range(BEAM_SIZE, BEAM_SIZE + 6)
ANY_CHANNEL = -1.0
TRIAL = 0  # No car sends to itself, so this row is free for a beam that is being tried.
# A ray from one panel to another: where each end sees it, and the share of the power that is left.
HERE_AZ, HERE_EL, THERE_AZ, THERE_EL, SHARE, SEEN_S, RAY_SIZE = range(7)
DIRECT, BY_WALL, RAYS = 0, 1, 2
# For whom `arriving` holds. The panel is NaN once it holds for nobody.
HEARD_BY_PANEL, HEARD_ON_CHANNEL, HEARD_BY_CAR = range(3)


class World(NamedTuple):
    model: Array
    cars: Array
    motion: Array
    panels: Array  # a table of them all for the start, and another for each knock
    beams: Array  # those that codebooks list, each codebook's in the order of their peaks, the highest first
    cuts: Array
    paths: Array
    series: Array  # the paths' fading and shadowing in dB, end to end
    obstacles: Array
    # What changes:
    commands: Array
    until_s: Array  # of each command
    # What has been worked out last, and is kept for the next command:
    now: Array  # a row of motion for each car. Its PLACE is NaN where that is unknown
    rays: Array  # by receiving panel, sending panel and ray
    arriving: Array  # the milliwatts of all transmissions at one panel, by sending panel and ray
    heard: Array
