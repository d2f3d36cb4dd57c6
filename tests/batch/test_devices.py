import json

import jax
import pytest

import jaxclar
from tests.batch.scripts import everything, plain
from tests.helpers import finish, free_port, start_python

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def on_one_device():
    with jax.enable_x64(True):
        return everything()


def result(child):
    return json.loads(finish(child)[0].splitlines()[-1])


def test_four_devices(on_one_device, tmp_path):
    child = start_python("-m", "tests.batch.scripts", "devices", tmp_path, JAX_NUM_CPU_DEVICES="4")
    assert result(child) == on_one_device


def test_two_processes_with_different_numbers_of_devices(on_one_device, tmp_path):
    port = free_port()
    children = [
        start_python(
            "-m", "tests.batch.scripts", "process", tmp_path, port, i, JAX_NUM_CPU_DEVICES=count
        )
        for i, count in enumerate("12")
    ]
    try:
        assert [result(child) for child in children] == [on_one_device] * 2
    finally:
        for child in children:
            child.kill()
    assert plain(jaxclar.load_sweep(tmp_path)) == on_one_device["sweep"]
