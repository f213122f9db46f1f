import numpy as np
from scipy import stats

from mfjax.numerics.probability.random_words import below, random_word


def test_the_words_are_those_of_the_published_generator():
    """The first outputs of Vigna's splitmix64.c from the seed 1234567."""
    wanted = 6457827717110365317, 3203168211198807973, 9817491932198370423
    words = random_word(np.uint64(1234567), np.arange(3, dtype=np.uint64))
    assert words.tolist() == [x >> 32 for x in wanted]


def test_numbers_fill_their_range_evenly():
    assert below(np.uint32([0, 2**32 - 1]), np.uint32(10**8)).tolist() == [0, 10**8 - 1]
    numbers = below(random_word(np.uint64(0), np.arange(10**5, dtype=np.uint64)), np.uint32(7))
    assert stats.chisquare(np.bincount(7 * numbers[::2] + numbers[1::2])).pvalue > 0.01
