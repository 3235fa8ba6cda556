"""The sd that is found for a true 1, where each label has only some yes/no answers."""

import numpy as np
import pandas as pd
from scipy.special import expit

import dstvc

LABELS = 2000


def found(answers):
    random, label = np.random.default_rng(0), np.arange(LABELS).repeat(answers)
    x, east, north = random.normal(size=(3, len(label)))
    y = random.random(len(label)) < expit(x + random.normal(size=LABELS)[label])
    table = pd.DataFrame({"y": y, "x": x, "east": east, "north": north, "label": label})
    fit = dstvc.fit(
        table, "y", "x", space=("east", "north"), terms="LM", groups="label", family="binomial",
        options=dstvc.Options(noise="independent"),
    )  # fmt: skip
    return fit.group_effects("label").attrs["sd"]["Intercept"], fit.fixed["estimate"]["x"]


if __name__ == "__main__":
    for answers in 2, 5, 20:
        print("{} answers: sd {:.2f}, slope {:.2f}".format(answers, *found(answers)))
