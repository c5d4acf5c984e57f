import pytest
from sweep import sequence


@pytest.mark.parametrize("first", range(0, 80, 20))
def test_the_start_of_the_sweep(first):
    outcomes = [outcome for seed in range(first, first + 20) for outcome in sequence(seed)]
    assert not [outcome for outcome in outcomes if outcome.verdict == "WRONG"]
    assert sum(outcome.verdict == "flagged" for outcome in outcomes) <= 0.1 * len(outcomes)
