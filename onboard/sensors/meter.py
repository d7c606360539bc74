"""How often something arrives."""

from typing import Any

SPAN_S = 2.0


class Meter:
    def __init__(self) -> None:
        self.count = 0
        self.last_s = self._since_s = 0.0
        self._since_count = 0
        self._rate_hz: float | None = None

    def add(self, time_s: float) -> None:
        self.count += 1
        self.last_s = time_s
        if self.count == 1 or not 0 <= time_s - self._since_s < SPAN_S:
            if self.count > 1 and time_s > self._since_s:
                self._rate_hz = (self.count - self._since_count) / (time_s - self._since_s)
            self._since_s, self._since_count = time_s, self.count

    def age_s(self, now_s: float) -> float | None:
        return now_s - self.last_s if self.count else None

    def health(self, now_s: float) -> dict[str, Any]:
        return {"samples": self.count, "rate_hz": self._rate_hz, "age_s": self.age_s(now_s)}
