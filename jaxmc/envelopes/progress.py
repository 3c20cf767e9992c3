"""The progress bar of an eager call: first the envelope, then the draws."""

import math
from typing import Any


class Progress:
    """Shows nothing, and imports nothing, unless it is enabled."""

    def __init__(self, enabled: bool) -> None:
        self._enabled, self._stage = enabled, ""
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        self._show("envelope", None, 0, "boxes", "compiling")
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def refined(self, regions: Any, log_acceptance: Any) -> None:
        """A method that has no acceptance rate yet counts its passes over the data."""
        if math.isnan(log_acceptance):
            return self._show("envelope", None, int(regions), "passes", "over the rows")
        rate = math.exp(min(float(log_acceptance), 0.0))
        return self._show("envelope", None, int(regions), "boxes", f"acceptance about {rate:.2g}")

    def drawn(self, count: int, done: Any, proposed: Any) -> None:
        rate = int(done) / max(1.0, float(proposed))
        self._show("draws", count, min(int(done), count), "draws", f"acceptance {rate:.2g}")

    def _show(self, stage: str, total: int | None, done: int, unit: str, note: str) -> None:
        if not self._enabled:
            return
        if stage != self._stage:
            from tqdm.auto import tqdm

            if self._bar is not None:
                self._bar.set_postfix_str(self._bar.postfix.replace("compiling", "ready"))
                self._bar.close()
            self._bar, self._stage = tqdm(desc=stage, total=total, unit=f" {unit}"), stage
        self._bar.unit = f" {unit}"
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(done - self._bar.n)
        self._bar.refresh()
