"""One small model of each of eight torchvision families, for 32×32 colour images."""

from torchvision import models
from torchvision.models.convnext import CNBlockConfig
from torchvision.models.efficientnet import MBConvConfig
from torchvision.models.mobilenetv3 import InvertedResidualConfig


def vit(input_shape, classes):
    return models.VisionTransformer(32, 16, 1, 2, 8, 16, num_classes=classes)


def mobilenet_v3(input_shape, classes):
    block = InvertedResidualConfig(8, 3, 16, 8, True, "HS", 2, 1, 1.0)
    return models.MobileNetV3([block], 16, classes)


def efficientnet(input_shape, classes):
    return models.EfficientNet([MBConvConfig(2, 3, 2, 8, 8, 2)], 0.2, num_classes=classes)


def convnext(input_shape, classes):
    return models.ConvNeXt([CNBlockConfig(8, None, 2)], num_classes=classes)


def swin(input_shape, classes):
    return models.SwinTransformer([8, 8], 8, [2], [2], [2, 2], num_classes=classes)


def densenet(input_shape, classes):
    return models.DenseNet(4, (1, 1), 8, 2, num_classes=classes, memory_efficient=True)


def shufflenet(input_shape, classes):
    return models.ShuffleNetV2([1, 2, 1], [8, 8, 8, 16, 16], classes)


def regnet(input_shape, classes):
    blocks = models.regnet.BlockParams([1], [16], [8], [1.0], [2], 0.25)
    return models.RegNet(blocks, classes, 8)
