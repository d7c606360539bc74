"""How long the loop takes from an input to the commands that it triggers."""

from collections import deque

SPAN_S = 5.0


class LoopTiming:
    def __init__(self) -> None:
        self.steps: deque[tuple[float, float]] = deque(maxlen=5000)  # when each ended, and how long it took

    def health(self, now_s: float) -> dict[str, float | None]:
        recent = [(end_s, took_s) for end_s, took_s in self.steps if end_s > now_s - SPAN_S]
        if len(recent) < 2:
            return {"steps_per_s": 0.0, "p50_ms": None, "p99_ms": None, "max_ms": None}
        took_ms = sorted(1000 * took_s for _, took_s in recent)
        return {
            "steps_per_s": (len(recent) - 1) / (now_s - recent[0][0]),
            "p50_ms": took_ms[len(took_ms) // 2],
            "p99_ms": took_ms[len(took_ms) * 99 // 100],
            "max_ms": took_ms[-1],
        }
