import numba
import numpy as np
import pytest
from scipy import stats

from fabsim.runtime import streams
from fabsim.runtime.streams import DEMAND, METAMODEL, stream_key

DRAWS = 400_000


@numba.njit
def filled(draw, key, size=DRAWS, first=0):
    return np.array([draw(key, first + n) for n in range(size)])


def test_bits_are_those_of_the_published_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [streams.substream(1234567, n) % 2**64 for n in (1, 2, 3)] == published


@pytest.mark.parametrize(
    ("draw", "law"), [(streams.uniform, stats.uniform), (streams.normal, stats.norm)]
)
def test_variates_follow_their_law(draw, law):
    assert stats.kstest(filled(draw, stream_key(1, 2, DEMAND, 3)), law.cdf).pvalue > 0.001


def test_the_ziggurat_has_the_right_tails():
    size = 8_000_000
    edges = np.array([-np.inf, -4.2, -3.65, -3, -2, 2, 3, 3.65, 4.2, np.inf])
    counts = np.histogram(filled(streams.normal, stream_key(0, 0, DEMAND, 0), size), edges)[0]
    assert stats.chisquare(counts, size * np.diff(stats.norm.cdf(edges))).pvalue > 0.001


def test_neighbouring_addresses_and_positions_are_uncorrelated():
    addresses = [(0, 0, DEMAND, 0), (1, 0, DEMAND, 0), (0, 1, DEMAND, 0), (0, 0, DEMAND, 1)]
    keys = [stream_key(*address) for address in [*addresses, (0, 0, METAMODEL, 0)]]
    rows = [filled(streams.normal, key) for key in keys]
    rows.append(filled(streams.normal, keys[0], first=1))
    assert np.abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 4 / np.sqrt(DRAWS)


def test_a_draw_depends_on_its_position_alone():
    key = stream_key(2**63 - 1, 7, DEMAND, 0)
    later = filled(streams.normal, key, 500, first=500)
    assert later.tolist() == [streams.normal(key, n) for n in range(500, 1000)]
