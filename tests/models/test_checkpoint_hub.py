"""What ``save_pretrained`` writes, for tiny models that are built from a config."""

import shutil

import pytest
import torch
from torch import nn

from accum import InputError
from accum.data.kinds import IMAGES
from accum.models.checkpoint import load_checkpoint
from accum.models.checkpoint_files import files_of
from accum.models.user.wrapper import UserModel

transformers = pytest.importorskip("transformers")
SIZES = {"hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2}
ADVICE = r"model\.factory.*burn_in\.epochs: 0"


def dino(**settings):
    config = transformers.Dinov2Config(image_size=8, patch_size=4, **SIZES, **settings)
    return transformers.Dinov2ForImageClassification(config)


def bert():
    config = transformers.BertConfig(vocab_size=20, intermediate_size=8, **SIZES)
    return transformers.BertForMaskedLM(config)


def lora(make=dino, **settings):
    peft = pytest.importorskip("peft")
    torch.manual_seed(0)
    usual = {"r": 2, "target_modules": r".*\.(query|q_proj)", "modules_to_save": ["classifier"]}
    return peft.get_peft_model(make(), peft.LoraConfig(**usual | settings))


def trained(model):
    for weight in model.parameters():
        if weight.requires_grad:
            nn.init.normal_(weight)
    return model


def loads(path, model, saved):
    told = []
    load_checkpoint(path, UserModel(model, nn.Identity, None, 2, IMAGES), told.append)
    torch.testing.assert_close(model.state_dict(), saved.state_dict(), rtol=0, atol=0)
    return told


@pytest.mark.parametrize(
    "make", [dino, lambda: dino(use_swiglu_ffn=True), bert], ids=["renamed", "joined", "tied"]
)
@pytest.mark.parametrize("name", ["", "model.safetensors"])
def test_a_saved_model_is_loaded(make, name, tmp_path):
    (saved := trained(make())).save_pretrained(tmp_path)
    assert not loads(tmp_path / name, make(), saved)


def test_shards_are_loaded_together(tmp_path):
    (saved := trained(dino())).save_pretrained(folder := tmp_path / "a", max_shard_size="4KB")
    shards = files_of(folder)
    (copy := tmp_path / "b").mkdir()
    copies = [copy / shutil.copy(shard, copy) for shard in shards]
    for path in (folder, folder / "model.safetensors.index.json", shards[1], copies[0], copy):
        assert not loads(path, dino(), saved)
    shards[0].unlink()
    with pytest.raises(InputError, match=f"lacks {shards[0].name}"):
        load_checkpoint(folder, dino())


def test_a_saved_backbone_leaves_no_head_untrained(tmp_path):
    trained(dino()).dinov2.save_pretrained(tmp_path)
    with pytest.raises(InputError, match=f"not frozen.*classifier.weight.*{ADVICE}"):
        load_checkpoint(tmp_path, dino())


@pytest.mark.parametrize(
    ("settings", "name", "safe"),
    [
        ({}, "adapter_model.safetensors", True),
        ({"use_dora": True, "bias": "lora_only"}, "", True),
        ({}, "", False),
        ({"make": bert, "target_modules": ["word_embeddings"], "modules_to_save": None}, "", True),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_adapter_is_loaded_over_the_frozen_weights(settings, name, safe, tmp_path):
    (saved := trained(lora(**settings))).save_pretrained(tmp_path, safe_serialization=safe)
    (told,) = loads(tmp_path / name, lora(**settings), saved)
    assert "frozen tensors" in told


def test_an_adapters_head_is_loaded_into_a_frozen_one(tmp_path):
    (saved := trained(lora())).save_pretrained(tmp_path)
    load_checkpoint(tmp_path, model := lora(modules_to_save=None))
    assert model.classifier.weight.equal(saved.classifier.weight)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (dino, "holds an adapter, but the model has none"),
        (lambda: lora(lora_alpha=32), "lora_alpha=8, but the model's adapter has 32"),
        (lambda: lora(init_lora_weights="pissa"), "init_lora_weights=True"),
        (lambda: lora(r=4), "size mismatch"),
        (lambda: lora(target_modules=r".*\.(query|value|[qv]_proj)"), "lacks 4"),
        (lambda: lora(target_modules=r".*\.0\..*\.(query|q_proj)"), "2 others"),
        (lambda: lora().requires_grad_(True), "lacks"),
    ],
)
def test_an_adapter_for_another_model_is_refused(make, expected, tmp_path):
    trained(lora()).save_pretrained(tmp_path)
    with pytest.raises(InputError, match=f"{expected}.*{ADVICE}"):
        load_checkpoint(tmp_path, make())
