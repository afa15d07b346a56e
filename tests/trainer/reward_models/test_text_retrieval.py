from dataclasses import replace

import numpy as np
import pytest
import torch

import potec
from potec.checking import check_action, check_log
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import CatalogueChanges
from potec_trainer.configs.default import PotecConfig, TextConfig
from potec_trainer.data.building import from_records
from potec_trainer.reward_models.matches import match_features
from potec_trainer.reward_models.text_retrieval import text_retrievals
from potec_trainer.reward_models.training_set import TrainingSet
from tests.support.text_models import TOPICS, TRAINED_TOPICS, article, help_desk_logs, help_desk_model, question

NEW_TOPICS = TOPICS[len(TRAINED_TOPICS) :]


def share_right(choose, topics):
    rng = np.random.default_rng(1)
    return np.mean([choose(question(topic, rng)) == f"about-{topic}" for topic in topics * 10])


def training_set(**text_settings):
    catalogue = [check_action(article(topic)) for topic in TOPICS]
    data = from_records(map(check_log, help_desk_logs()), catalogue, text_model=help_desk_model().text_model)
    rows = np.arange(len(data))
    return TrainingSet.of(data, rows, None, replace(PotecConfig(), text=TextConfig(**text_settings)), 0), rows


def test_questions_in_words_that_no_log_has_get_the_right_article():
    policy = potec.Policy(help_desk_model())
    assert share_right(lambda context: policy.decide(context, greedy=True).action, TRAINED_TOPICS) > 0.95
    assert policy.expected_reward({"question": "ck cl"}, "about-c") == pytest.approx(0.8, abs=0.2)
    assert policy.expected_reward({"question": "ck cl"}, "about-d") < 0.1


def test_an_action_that_is_added_after_the_training_is_chosen_by_its_title():
    added = CatalogueChanges(tuple(check_action(article(topic)) for topic in NEW_TOPICS))
    policy = ModelPolicy(Runtime(help_desk_model()), 0.05, added)

    def choose(context):
        return policy.consider(context).greedy().action

    assert share_right(choose, NEW_TOPICS) > 0.9
    assert share_right(choose, TRAINED_TOPICS) > 0.95


def test_a_large_catalogue_is_learned_with_sampled_negatives_and_shorter_vectors():
    limits = {"negatives": 4, "batch_size": 16, "max_table_cells": 1, "min_dimension": 24, "max_parameters": 200}
    training, rows = training_set(prior_stds=(1.0,), steps=(200, 200), **limits)
    data = training.data
    [retrieval] = text_retrievals(training, rows)
    assert retrieval.scorer.dimension == 24 + 2

    def choose(context):
        query = retrieval.scorer.context.apply_to(data.context_encoder.encode_all([context]), rows[:1])
        return data.actions.ids[int((query @ retrieval.scorer.catalogue(data).T).argmax())]

    assert share_right(choose, TOPICS) > 0.9


def test_the_cosine_of_the_texts_is_a_feature_of_the_regression():
    training, rows = training_set()
    [cosine] = match_features(training, rows)
    assert torch.corrcoef(torch.stack([cosine.logged(training.data, rows), training.target(rows)]))[0, 1] > 0.7
