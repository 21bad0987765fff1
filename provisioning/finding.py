"""What one check found."""

from typing import Literal

import msgspec


class Finding(msgspec.Struct, frozen=True):
    """Only a "fail" stops the machine from doing its job. A "fail" and a "warn" always have a fix."""

    check: str
    state: Literal["ok", "skip", "warn", "fail"]
    text: str
    fix: str | None = None

    def shown(self) -> str:
        line = f"{self.state.upper() if self.fix else self.state:<5} {self.check:<13} {self.text}"
        return f"{line}\n{'':<19} Fix: {self.fix}" if self.fix else line
