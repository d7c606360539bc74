"""Where each quantity lives in the filter's flat arrays."""

# The error state, which indexes the covariance. The nominal state `x` holds each quantity at the same index.
POS = 0  # of the IMU, Earth-fixed
VEL = 3
ATT = 6  # a small turn in Earth axes; its nominal value is the quaternion at QUAT
ACCEL_BIAS = 9
GYRO_BIAS = 12
ACCEL_SCALE = 15
GYRO_COUPLING = 18  # how much of the yaw rate each gyro axis misses: two misalignments and the yaw scale error
DRIVING = 21  # the states before this one drive position, velocity and attitude
MOUNT_PITCH = 21  # of the IMU in the car, about its left axis (nose-down)
MOUNT_YAW = 22
OFFSET = 23  # GNSS time of a sample's measurement, less its stamp
DRIFT = 24
VELOCITY_LAG = 25  # of the receiver's velocity behind its position
WHEEL_SCALE = 26
WHEEL_LAG = 27
AXLE_AHEAD = 28  # the IMU's place, ahead of and above the point that does not slide
AXLE_ABOVE = 29
SLIP_GRADIENT = 30  # sideslip angle per lateral acceleration
DIVE_GRADIENT = 31  # body pitch against the road, per forward acceleration
SLIP = 32  # the rest of those two angles, which wanders
DIVE = 33
WANDER_FAST = 34  # GNSS error east, north and up, in units of the fix's sigma
WANDER_SLOW = 37
STATES = 40

# The rest of the nominal state.
QUAT = STATES  # earth_from_imu
STAMP = QUAT + 4
AGED = STAMP + 1  # the stamp up to which the slow states have been propagated
STILL = AGED + 1  # 1 while the car stands
SLIDING = STILL + 1  # recent share of no-sideslip updates that disagreed
MOUNT_ROLL = SLIDING + 1
LOOSENESS = MOUNT_ROLL + 1  # the learned variances of SLIP and DIVE
NOMINAL = LOOSENESS + 2

# A row of the IMU log: one conditioned sample. Six-vectors are three forces, then three rates.
ROW_STAMP = 0
ROW_VALUE = 1
ROW_SMOOTH = 7
ROW_NOISE = 13  # spectral density: the variance that the axis adds to velocity or angle each second
ROW_BLIND = 19  # 1 where the axis says nothing, and the car's nature stands in for it; never for the first or last
ROW_CONSTRAIN = 25  # 1 about ten times a second: apply what is known of a car's motion
ROW_QUIET = 26  # 1 when no sensor suggests motion
ROW_WHEEL = 27  # NaN unless fresh
ROW_RATE_VARIANCE = 28  # of the three smoothed rates
ROW = 31

# Rows of the array that describes the slow states.
WALK = 0  # spectral density of each state's random walk
FADE = 1  # one over its correlation time, or 0
