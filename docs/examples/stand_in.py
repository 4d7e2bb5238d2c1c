"""Write the tutorial's stand-ins for your own files: sensors.csv and sensor_net.pt.

The readings are synthetic. The checkpoint is trained on other rows than those in the table.
"""

import numpy as np
import pandas as pd
import sensor_net
import torch
from sklearn.datasets import make_classification

STATES = np.array(["normal", "worn", "loose", "hot"])
SENSORS, PAST_ROWS, NEW_ROWS = 12, 3000, 5000
MEAN, STD = 50.0, 10.0


def train(readings: np.ndarray, states: np.ndarray) -> torch.nn.Module:
    # accum numbers the classes in sorted order, so the model's outputs must be in that order.
    classes, labels = np.unique(states, return_inverse=True)
    x, y = torch.tensor((readings - MEAN) / STD, dtype=torch.float32), torch.tensor(labels)
    torch.manual_seed(0)
    model = sensor_net.make((SENSORS,), len(classes))
    optimiser = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)
    for _ in range(20):
        for batch in torch.randperm(len(y)).split(100):
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(model(x[batch]), y[batch]).backward()
            optimiser.step()
    return model


def main() -> None:
    values, kinds = make_classification(
        PAST_ROWS + NEW_ROWS,
        SENSORS,
        n_informative=8,
        n_classes=len(STATES),
        class_sep=2.0,
        random_state=0,
    )
    readings, states = (MEAN + STD * values / values.std(axis=0)).round(2), STATES[kinds]
    torch.save(train(readings[:PAST_ROWS], states[:PAST_ROWS]).state_dict(), "sensor_net.pt")
    table = pd.DataFrame(readings, columns=[f"sensor_{n + 1}" for n in range(SENSORS)])
    table.assign(state=states)[PAST_ROWS:].to_csv("sensors.csv", index=False)
    print("Wrote sensors.csv and sensor_net.pt.")


if __name__ == "__main__":
    main()
