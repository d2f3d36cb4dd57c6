import json

import pytest

from tests.helpers import finish, start_python
from tests.runtime.transformations import CASES

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def failures():
    child = start_python("-m", "tests.runtime.transformations", JAX_NUM_CPU_DEVICES="2")
    return json.loads(finish(child)[0])


@pytest.mark.parametrize("case", CASES)
def test_inside_a_users_program(failures, case):
    assert failures[case] is None, failures[case]
