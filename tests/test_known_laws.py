"""A slice of the random chains whose laws are known."""

import pytest
from known_laws import KINDS, run


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3 * len(KINDS)))
def test_the_answer_is_within_the_error_that_it_reports(seed):
    run(seed)  # which raises if the answer is wrong or refused
