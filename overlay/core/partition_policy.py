"""What a peer does about keys of which it cannot reach a majority of the replicas."""

from typing import Literal, get_args

from overlay.core.errors import InvalidInput

OnPartition = Literal["continue", "wait"]
ON_PARTITION: tuple[OnPartition, ...] = get_args(OnPartition)


def checked_on_partition(value: OnPartition) -> OnPartition:
    if not (isinstance(value, str) and value in ON_PARTITION):
        raise InvalidInput(f'on_partition is "continue" or "wait", not {value!r:.80}')
    return value
