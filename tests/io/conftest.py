import pytest

import gboed_core as gb


@pytest.fixture
def read(tmp_path):
    def read(content, design="time", outcome="conc", **options):
        path = tmp_path / "my data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return tuple(x.tolist() for x in gb.read_observations(path, design, outcome, **options))

    return read
