"""The pretrained models of the docs' examples. As a script, it downloads them."""

from huggingface_hub import hf_hub_download

MODELS = {"resnet": "timm/resnet18.a1_in1k", "text": "sentence-transformers/all-MiniLM-L6-v2"}
FILES = {
    "resnet": ["model.safetensors"],
    "text": ["model.safetensors", "config.json", "tokenizer.json", "tokenizer_config.json"],
}


def fetched(example, offline=False):
    return [hf_hub_download(MODELS[example], f, local_files_only=offline) for f in FILES[example]]


if __name__ == "__main__":
    for example in MODELS:
        fetched(example)
