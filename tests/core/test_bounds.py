from overlay.core.bounds import Backoff, BoundedDict


def test_pauses_grow_up_to_their_limit_and_begin_again_after_a_reset():
    backoff = Backoff(first_s=1, max_s=10, factor=3)
    assert [backoff.next_s() for _ in range(5)] == [1, 3, 9, 10, 10] and backoff.attempts == 5
    backoff.reset()
    assert (backoff.attempts, backoff.next_s()) == (0, 1)


def test_the_key_that_was_set_longest_ago_makes_way():
    recent = BoundedDict(2)
    for number, key in enumerate("abac"):
        recent[key] = number
    assert list(recent.items()) == [("a", 2), ("c", 3)]
