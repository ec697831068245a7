import pytest

from gpu_epitome.basics.target_search import just_meeting


def search(meets, **bracket):
    """The answer, and the settings that were tried. A result is its setting's negative."""
    tried = []

    def attempt(setting):
        tried.append(setting)
        return -setting

    return just_meeting(attempt, lambda result: meets(-result), **bracket), tried


def test_each_try_is_the_geometric_middle_and_the_last_that_met_the_target_wins():
    assert search(lambda setting: setting <= 70, good=1, bad=256, tries=3) == ((64, -64), [16, 64, 128])


def test_the_good_end_may_be_the_larger():
    assert search(lambda setting: setting >= 3, good=256, bad=1, tries=3) == ((4, -4), [16, 4, 2])


@pytest.mark.parametrize(("tries", "expected"), [(0, [1]), (2, [16, 4, 1])])
def test_the_good_end_is_the_answer_if_no_try_meets_the_target(tries, expected):
    assert search(lambda setting: False, good=1, bad=256, tries=tries) == ((1, -1), expected)


@pytest.mark.parametrize("edge", [0.02, 3.7, 9e7])
def test_each_try_takes_the_root_of_the_ratio_that_is_left(edge):
    (setting, _), _ = search(lambda setting: setting >= edge, good=1e8, bad=0.01, tries=13)
    assert edge <= setting <= edge * 1e10 ** (1 / 2**13)
