import sys

import pandas as pd
import torch
from transformers import AutoModelForSequenceClassification, AutoTokenizer

import accum

torch.manual_seed(0)
name = "sentence-transformers/all-MiniLM-L6-v2"
model = AutoModelForSequenceClassification.from_pretrained(name, num_labels=2)
model.bert.requires_grad_(False)

table, tokenizer = pd.read_csv(sys.argv[1]), AutoTokenizer.from_pretrained(name)
tokens = tokenizer(list(table.text), padding=True, truncation=True, max_length=32)
data = (tokens, table.label)

config = {"burn_in": {"optimiser": "adamw", "lr": 0.01, "epochs": 20}}
defences = ["none", "clip", "guard"]
result = accum.audit(config, model=model, data=data, defences=defences, out="runs/text")
print(result["recommendation"])
