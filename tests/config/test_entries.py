"""What the built-in attacks and defences declare, and what follows from it."""

import pytest

from accum.auditing.standard import USUAL, standard_attacks
from accum.config.attack import AttackConfig
from accum.config.defence import DefenceConfig
from accum.config.known_attacks import ATTACKS, SECOND_DERIVATIVE
from accum.config.schema import Config
from accum.outcome import Survey


@pytest.mark.parametrize("name", ATTACKS)
def test_an_attack_declares_only_keys_and_survey_fields_that_exist(name):
    entry = ATTACKS[name]
    needs = [*entry.needs, *(need for other in entry.needs_instead.values() for need in other)]
    assert {need.survey for need in needs} <= {*Survey.model_fields, None}
    assert {key for key, _ in entry.needs_instead} <= set(entry.keys)
    assert set(entry.always) <= set(AttackConfig.model_fields)


@pytest.mark.parametrize(
    ("lacking", "dropped"),
    [
        ("last_layer", "flatten"),
        ("silent_unit", "sleeper"),
        ("silent_channel", "sleeper-bn"),
        ("normalised", "brittle wilt"),
        ("linear_head", "blur oracle quiz"),
    ],
)
def test_an_audit_drops_only_the_cases_whose_need_the_victim_lacks(lacking, dropped):
    every = [
        n for n in standard_attacks(Config(), USUAL, True, True, {}) if n not in dropped.split()
    ]
    survey = USUAL.model_copy(update={lacking: False})
    assert list(standard_attacks(Config(), survey, True, True, {})) == every


def test_a_config_tells_what_its_attack_and_defence_ask_of_the_model():
    assert AttackConfig(strategy="lookahead").needs == (SECOND_DERIVATIVE,)
    assert AttackConfig(strategy="greedy").needs == AttackConfig(factory="my:Attack").needs == ()
    assert DefenceConfig(name="kd+clip").reads_features
    assert not DefenceConfig(name="discrepancy").reads_features


@pytest.mark.parametrize(
    ("attack", "key", "reason"),
    [
        ({}, "epsilon", "the federated setting does not read it"),
        ({"setting": "online"}, "steer", "the online setting does not read it"),
        ({"setting": "online"}, "epsilon", None),
        ({"strategy": "lookahead"}, "resample", "lookahead does not read it"),
        ({"strategy": "flatten"}, "lambda", "flatten does not read it"),
        ({}, "fire_at", None),
        ({"factory": "my:Attack"}, "epsilon", None),
    ],
)
def test_a_key_is_unread_by_its_marks_and_its_entry(attack, key, reason):
    assert AttackConfig(**attack).why_unread(key) == reason
