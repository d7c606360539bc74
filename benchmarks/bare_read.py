"""The yardstick for a replay: read a CAN log and decode it, with python-can and cantools alone."""

import sys

import can
import cantools

if __name__ == "__main__":
    log, dbc = sys.argv[1:]
    messages = {message.frame_id: message for message in cantools.database.load_file(dbc).messages}
    for frame in can.LogReader(log):
        if message := messages.get(frame.arbitration_id):
            message.decode(frame.data)
