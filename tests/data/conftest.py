import pytest
from exports import Read


@pytest.fixture
def read(tmp_path):
    """As a text file; with no settings also as a DataFrame, which must read the same."""

    def read(frame, **settings):
        frame.to_csv(tmp_path / "log.csv", index=False)
        found = Read(tmp_path / "log.csv", **settings)
        if not settings:
            typed = Read(frame)
            assert (typed.histories, typed.counts) == (found.histories, found.counts)
        return found

    return read
