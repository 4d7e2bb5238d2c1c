import sys

import timm
import torch

import accum

torch.manual_seed(0)
model = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10)
model.requires_grad_(False).eval().fc.requires_grad_(True)

images = {"path": sys.argv[1], "resize": 64, "train": 8000, "held_out": 2000}
images |= {"mean": [0.485, 0.456, 0.406], "std": [0.229, 0.224, 0.225]}
config = {"data": images, "burn_in": {"optimiser": "adamw", "lr": 0.003, "epochs": 10}}
result = accum.audit(config, model=model, defences=["none", "clip", "guard"], out="runs/resnet")
print(result["recommendation"])
