import pytest

from overlay.swarm import Settings
from overlay.swarm.capacity import arp_warning, open_files_needed, processes_for
from overlay.swarm.state import SwarmError


def test_only_large_swarms_pack_themselves():
    assert processes_for(Settings(), 50, 50, 1024) == 50
    assert 4 <= processes_for(Settings(), 1000, 1000, 1 << 20) < 1000


def test_a_low_limit_means_more_processes_unless_their_number_was_given():
    count = processes_for(Settings(), 1000, 1000, 1024)
    assert open_files_needed(Settings(), 1000, -(-1000 // count)) <= 1024
    with pytest.raises(SwarmError, match=f"--processes {count}"):
        processes_for(Settings(processes=4), 1000, 1000, 1024)


def test_the_arp_warning_starts_where_the_default_table_ends():
    assert arp_warning(31, 1024) is None
    assert "gc_thresh3" in arp_warning(32, 1024)
    assert "gc_thresh3" in arp_warning(32, None)
    assert arp_warning(50, 8192) is None
