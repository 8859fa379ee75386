import pytest

from overlay.experiment import read_scenario
from tests.cli.conftest import cli  # noqa: F401


@pytest.fixture
def scenario(tmp_path):
    def read(text, **overrides):
        (tmp_path / "scenario.toml").write_text(text)
        return read_scenario(tmp_path / "scenario.toml", overrides)

    return read
