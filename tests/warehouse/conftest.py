import pytest

pytest.register_assert_rewrite("databases")


@pytest.fixture(scope="session")
def saved(model, tmp_path_factory):
    """The path of the shop's model."""
    model.save(path := tmp_path_factory.mktemp("saved") / "model.safetensors")
    return str(path)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
