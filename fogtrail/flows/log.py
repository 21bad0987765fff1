"""What a sender has produced and must still keep."""

from collections import OrderedDict

from fogtrail.protocol.tasks import BATCH_ITEMS, Item


class Log:
    """Tasks from `floor` up to `end`. A number in between with no item is a lost task, and takes no room."""

    def __init__(self) -> None:
        self.floor = self.end = self.size_bytes = 0
        self.items: OrderedDict[int, Item] = OrderedDict()

    def __copy__(self) -> "Log":
        twin = Log()
        twin.floor, twin.end, twin.size_bytes, twin.items = (
            self.floor,
            self.end,
            self.size_bytes,
            self.items.copy(),
        )
        return twin

    def append(self, seq: int, item: Item) -> None:
        if seq >= self.end:
            self.items[seq] = item
            self.size_bytes += len(item[0])
            self.end = seq + 1

    def skip_to(self, seq: int) -> None:
        if seq > self.end:
            self.end = seq

    def forget_before(self, seq: int) -> None:
        self.floor = max(self.floor, min(seq, self.end))
        items = self.items
        while items and next(iter(items)) < self.floor:
            self.size_bytes -= len(items.popitem(last=False)[1][0])

    def since(self, seq: int) -> list[tuple[int, Item]]:
        newest_first = []
        for number, item in reversed(self.items.items()):
            if number < seq:
                break
            newest_first.append((number, item))
        return newest_first[::-1]

    def batch(self, first: int, limit: int, most_bytes: int) -> tuple[int, list[Item]]:
        """How many lost tasks start at `first`, and the items that follow them without a break.

        They fit `most_bytes`, unless task `first` alone does not.
        """
        items = self.items
        if limit == first + 1 and first in items:
            return 0, [items[first]]
        start = first if first in items else next((seq for seq in items if seq > first), self.end)
        batch: list[Item] = []
        size_bytes = 0
        for seq in range(start, min(limit, start + BATCH_ITEMS)):
            item = items.get(seq)
            if item is None or ((size_bytes := size_bytes + len(item[0])) > most_bytes and seq > first):
                break
            batch.append(item)
        return start - first, batch
