"""A car's node in a process of its own, through `onboard.api` alone, so that any release can run it.

A line in is the settings' path and a session, or events. A line out has the last event's step and when a tick is due.
"""

import sys
from pathlib import Path

import msgspec

import onboard
from onboard.api import Datagram, Frame, HostTime, NmeaBytes, Node, Stop, Tick, load_setup

if __name__ == "__main__":
    print(f'"{onboard.__version__}"', flush=True)
    decoder = msgspec.json.Decoder(dict | list[Frame | NmeaBytes | Datagram | Tick | HostTime | Stop])
    for line in sys.stdin:
        if isinstance(asked := decoder.decode(line), dict):
            node = Node(load_setup(Path(asked["path"])), session=asked["session"])
            continue
        *_, step = map(node.handle, asked)
        answer = step and (step.time_s, step.commands, step.datagram), max(node.tick_due_s, -1e18)
        print(msgspec.json.encode(answer).decode(), flush=True)
