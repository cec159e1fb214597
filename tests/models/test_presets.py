import dataclasses
import json

import numpy as np
import pytest

import xmort
from xmort.models.descriptions import resolve_model
from xmort.models.presets import PRESETS


@pytest.mark.parametrize(
    "model", [*PRESETS.values(), xmort.FunctionalModel(xmort.AlphaTransform(0.2), half_life=5)]
)
def test_a_model_is_frozen_and_survives_json(model):
    assert resolve_model(json.loads(json.dumps(model.to_dict()))) == model
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.joint_dim = "region"


def test_the_default_functional_model_is_the_papers_choice():
    assert xmort.FunctionalModel(n_components=np.int64(6)) == PRESETS["mlfts"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "logit"}, "Unknown transform 'logit'"),
        ({"structure": "multi-level"}, "Did you mean 'multilevel'"),
        ({"forecaster": "holt"}, "Unknown forecaster"),
        ({"n_components": 0}, "at least 1"),
        ({"n_components": "all"}, "Choose from: evr"),
        ({"half_life": -1}, "positive"),
        ({"pca": "uncentred"}, "needs structure"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(xmort.ModelError, match=message):
        xmort.FunctionalModel(**options)
