"""A nudge to the C allocator, for processes that handle values of around a megabyte."""

_BLOCK_BYTES = 6 << 20


def keep_freed_pages() -> None:
    """Otherwise each copy of such a value takes fresh pages from the kernel, which costs more than the copy.

    glibc keeps up to twice the largest block that it has seen freed. This one is never touched, so takes no memory.
    """
    bytes(_BLOCK_BYTES)
