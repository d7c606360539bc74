"""What the sensors count and tell."""

from enum import StrEnum


class Reason(StrEnum):
    BAD_FRAME = "can.refused.bad_frame"  # too short, out of range, or "not available"
    TWO_SENDERS = "can.two_senders"
    IMU_INVALID = "imu.refused.flagged_invalid"
    INCOMPLETE = "can.refused.incomplete_set"
    BAD_CHECKSUM = "gnss.refused.bad_checksum"
    BAD_SENTENCE = "gnss.refused.bad_sentence"
    VOID = "gnss.refused.void"
    OUT_OF_TIME = "gnss.refused.out_of_time"
    NO_DATE = "gnss.no_date"
    ROLLOVER = "gnss.week_rollover"
    LEAP_SECOND = "gnss.leap_second"
    CLOCK_STEP = "clock.step"
    HOST_DISAGREES = "clock.host_disagrees"
