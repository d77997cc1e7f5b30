import pytest

from stgae_jax import InputError
from stgae_jax.records import flattened, updated
from stgae_jax.training.config import load_config


def test_every_config_loads_under_its_own_name_and_survives_json(root):
    paths = list((root / "configs").glob("*.py"))
    assert paths
    for path in paths:
        config = load_config(path, {})
        assert config.name == path.stem
        assert updated(config, flattened(config)) == config


def test_overrides_take_the_type_of_their_field(root):
    words = {"train.steps": "3", "train.patience": "None", "data.augment": "false"}
    config = load_config(root / "configs/paper.py", words | {"model.partitions": "('self','bone')"})
    assert (config.train.steps, config.train.patience, config.data.augment) == (3, None, False)
    assert config.model.partitions == ("self", "bone")


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("train.epoch", "3", r"Choose from: .*train\.epochs"),
        ("train.epochs", "many", "whole number"),
        ("train.epochs", "0", "at least 1"),
        ("train.learning_rate", "nan", "a number"),
        ("train.epochs.more", "1", "has no fields"),
        ("model.adjacency", "Z", r"A\+B\+C"),
    ],
)
def test_a_bad_override_is_refused(root, name, value, cause):
    with pytest.raises(InputError, match=cause):
        load_config(root / "configs/paper.py", {name: value})
