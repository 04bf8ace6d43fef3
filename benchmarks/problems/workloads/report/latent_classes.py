"""torch.distributions: classes of voters in the 1996 American National Election Study."""

import torch
from torch.distributions import Categorical, Independent, MixtureSameFamily

from ..methods import adam, starts
from ..workload import Entry, Workload

# Every question has seven answers. A discrete likelihood is bounded, so no class can collapse.
QUESTIONS = ["selfLR", "ClinLR", "DoleLR", "PID", "educ"]
ANSWERS, CLASSES = 7, 7


def build() -> Workload:
    from statsmodels.datasets import anes96

    survey = torch.tensor(anes96.load().data[QUESTIONS].to_numpy()).long()
    survey -= survey.min(0).values

    def loss(logits):
        classes = Independent(Categorical(logits=logits["answers"]), 1)
        voters = MixtureSameFamily(Categorical(logits=logits["shares"]), classes)
        return -voters.log_prob(survey).sum()

    def initialiser():
        answers = torch.randn(CLASSES, len(QUESTIONS), ANSWERS)
        return {"shares": torch.zeros(CLASSES), "answers": answers}

    x0 = initialiser()

    def em(report):
        chosen = torch.nn.functional.one_hot(survey, ANSWERS).flatten(1).float()
        for logits in starts(x0, initialiser):
            last = float("inf")
            for _ in range(1000):
                joint = chosen @ logits["answers"].log_softmax(2).flatten(1).T
                joint += logits["shares"].log_softmax(0)
                value = -float(joint.logsumexp(1).sum())
                report(value, logits)
                if last - value < 1e-3:
                    break
                last = value
                membership = joint.softmax(1)
                counts = (membership.T @ chosen).view(CLASSES, -1, ANSWERS) + 1e-8
                logits = {"shares": membership.sum(0).log(), "answers": counts.log()}

    usual = {"em": em, "adam": adam(loss, x0, initialiser, rate=0.1, steps=400)}
    return Workload(loss, x0, initialiser, usual=usual)


# No model of five answers gives the 944 voters less than the entropy of one, which is over 1 each.
ENTRY = Entry(
    "latent-classes", "torch.distributions", build, best_known=7184.954, tolerance=0.1, floor=944
)
